package env

import (
	"log/slog"
	"sync"

	"github.com/paceline-go/paceline/internal/plain"
)

// A Setting is one value and where it came from. Its text is the user's, and may hold
// control characters, but never a secret.
type Setting struct {
	Name  string // a variable, or the keys that lead to a value in the limits file
	Value string
	From  string // FromDefault, FromEnvironment, or a line of the limits file

	// OverriddenBy names the variable that keeps it from having any effect.
	OverriddenBy string

	// Applies reports whether it is for the calls of a pool. It is nil unless the
	// setting is a limit for some provider or model.
	Applies func(provider, model string) bool

	// UnknownProvider is set for a limit whose provider is neither built in nor declared.
	UnknownProvider bool
}

// Where a Setting may come from, besides the limits file.
const (
	FromDefault     = "default"
	FromEnvironment = "environment"
)

// A Stray is a setting that does nothing. It has no value, since that may be a secret.
type Stray struct {
	Name    string // a variable, a field of a Config, or a place in the limits file
	Problem string // with the likely spelling, if there is one
}

func (s Stray) String() string { return plain.Text(s.Name) + ": " + plain.Text(s.Problem) }

// maxWarned bounds what is remembered. Past it, a warning may be given again.
const maxWarned = 4096

type warning struct {
	logger *slog.Logger
	stray  Stray
}

var warned struct {
	mu    sync.Mutex
	given map[warning]bool
}

// Warn logs each stray that logger has not been told of. Some programs read their
// settings for every call, and one warning is enough.
func Warn(logger *slog.Logger, strays []Stray) {
	for _, s := range strays {
		if isNew(warning{logger, s}) {
			logger.Warn("paceline: a setting has no effect: " + s.String())
		}
	}
}

func isNew(w warning) bool {
	warned.mu.Lock()
	defer warned.mu.Unlock()
	if warned.given[w] {
		return false
	}
	if warned.given == nil || len(warned.given) >= maxWarned {
		warned.given = make(map[warning]bool)
	}
	warned.given[w] = true
	return true
}
