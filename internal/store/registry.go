package store

import "sync"

var openers sync.Map // URL scheme to Opener

// An Opener makes the Store that a URL names, without any I/O. Its errors never
// quote a password.
type Opener func(url string) (Store, error)

// Register makes a URL scheme available. A package does that when it is imported,
// so that programs link only the stores that they ask for.
func Register(scheme string, open Opener) { openers.Store(scheme, open) }

// OpenerFor returns what was registered for a scheme, or nil.
func OpenerFor(scheme string) Opener {
	value, _ := openers.Load(scheme)
	open, _ := value.(Opener)
	return open
}
