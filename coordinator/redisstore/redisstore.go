// Package redisstore keeps a fleet's shared state on Redis, so that processes on
// many machines share their limits and budgets.
//
// Pass a client of your own to [New]. Or import the package for its side effect,
// and set PI_COORDINATOR_URL to a URL such as
//
//	redis://user:password@host:6379/0?prefix=name
//
// with rediss:// for TLS. Other parameters are those of [redis.ParseURL]. With
// master_name=NAME the host is a Sentinel, and they are those of [redis.ParseFailoverURL].
// With cluster=true it is a node of a Cluster, and they are those of [redis.ParseClusterURL].
//
// Each admission is one round trip and is atomic, on Redis's clock. Each
// instance also holds a connection of its own, by which it is woken and by which
// the others can tell that it is alive.
package redisstore

import (
	"cmp"
	"crypto/tls"
	"errors"
	"fmt"
	"net/url"
	"reflect"
	"strings"

	"github.com/redis/go-redis/v9"

	"github.com/paceline-go/paceline/coordinator"
	"github.com/paceline-go/paceline/internal/opaque"
	"github.com/paceline-go/paceline/internal/store"
	"github.com/paceline-go/paceline/internal/store/ledger"
)

// Config holds the settings of a store. The zero value is the default.
type Config struct {
	// Prefix names the fleet: instances share state if they have the same one.
	// It is any text of up to 256 bytes. The default is "paceline".
	Prefix string
}

const defaultPrefix = "paceline"

// New returns a store on the Redis that client leads to, be that one server, a
// group under Sentinel or a Cluster. It does no I/O.
//
// The client stays the caller's: close it once the store is no longer in use.
func New(client redis.UniversalClient, config Config) (*coordinator.Store, error) {
	impl, err := newStore(client, config)
	if err != nil {
		return nil, err
	}
	return opaque.New[coordinator.Store, store.Store](impl), nil
}

func init() {
	store.Register("redis", open)
	store.Register("rediss", open)
}

func newStore(client redis.UniversalClient, config Config) (*redisStore, error) {
	v := reflect.ValueOf(client)
	if !v.IsValid() || v.Kind() == reflect.Pointer && v.IsNil() {
		return nil, errors.New("redisstore: the client is nil")
	}
	if len(config.Prefix) > store.MaxName {
		return nil, fmt.Errorf("redisstore: the prefix has %d bytes, want at most %d", len(config.Prefix), store.MaxName)
	}
	prefix := cmp.Or(config.Prefix, defaultPrefix)
	s := &redisStore{
		client:    client,
		punctual:  punctual(client),
		keys:      newKeys(prefix),
		name:      locate(client) + "?prefix=" + url.QueryEscape(prefix),
		grace:     reconnectGrace,
		quiet:     pingAfter,
		patience:  answerTimeout,
		large:     ledger.LargeFleet,
		probing:   make(chan struct{}, 1),
		listeners: make(map[store.ID]*listener),
	}
	s.cluster, _ = client.(clusterClient)
	return s, nil
}

// locate says where a client leads, without its credentials.
func locate(client redis.UniversalClient) string {
	switch c := client.(type) {
	case *redis.Client:
		o := c.Options()
		return fmt.Sprintf("%s%s/%d", scheme(o.TLSConfig), o.Addr, o.DB)
	case *redis.ClusterClient:
		o := c.Options()
		return scheme(o.TLSConfig) + strings.Join(o.Addrs, ",")
	}
	return "redis:"
}

func scheme(config *tls.Config) string {
	if config != nil {
		return "rediss://"
	}
	return "redis://"
}
