package coordinator

import (
	"fmt"
	"strings"
	"time"

	"github.com/paceline-go/paceline/internal/env"
	"github.com/paceline-go/paceline/internal/filestore"
	"github.com/paceline-go/paceline/internal/memstore"
	"github.com/paceline-go/paceline/internal/opaque"
	"github.com/paceline-go/paceline/internal/store"
)

// A Store is a place for shared state other than a directory: one from
// [NewMemoryStore], or from the redisstore package. Instances on the same Store,
// or on the same Redis, form one fleet.
type Store struct{ storeBox }

type storeBox = opaque.Box[store.Store]

// NewMemoryStore returns an empty Store that no other process can see. It suits
// tests, including those in the virtual time of testing/synctest.
func NewMemoryStore() *Store {
	s := new(Store)
	*opaque.Of[store.Store](s) = new(memstore.Store)
	return s
}

// processStore is the one that the URL "memory:" names.
var processStore memstore.Store

// openStore returns the store that the settings name, and whether it is the
// caller's to close.
func openStore(config *Config, vars *env.Coordinator, lockTimeout time.Duration) (_ store.Store, owned bool, _ error) {
	if config.Store != nil {
		if s := *opaque.Of[store.Store](config.Store); s != nil {
			return s, false, nil
		}
		return nil, false, errZeroStore
	}

	url, from := config.URL, "URL"
	if url == "" && config.Path == "" {
		url, from = vars.URL, env.CoordinatorURL
	}
	switch scheme, _, _ := strings.Cut(strings.ToLower(url), "://"); scheme {
	case "":
		path := vars.Path
		if config.Path != "" {
			var err error
			if path, err = env.ParsePath(config.Path); err != nil {
				return nil, false, fmt.Errorf("coordinator: Path is %q: %w", config.Path, err)
			}
		}
		return filestore.New(filestore.Config{Dir: path, LockTimeout: lockTimeout}), true, nil
	case env.MemoryURL:
		return &processStore, false, nil
	case "redis", "rediss":
		open := store.OpenerFor(scheme)
		if open == nil {
			return nil, false, fmt.Errorf(`coordinator: %s names Redis, which needs: import _ "github.com/paceline-go/paceline/coordinator/redisstore"`, from)
		}
		s, err := open(url)
		if err != nil {
			return nil, false, fmt.Errorf("coordinator: %s: %w", from, err)
		}
		return s, true, nil
	default: // not quoted, since it may hold a password
		return nil, false, fmt.Errorf("coordinator: %s must start with redis:// or rediss://, or be %q", from, env.MemoryURL)
	}
}
