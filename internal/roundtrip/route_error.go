package roundtrip

import (
	"errors"
	"time"

	"github.com/paceline-go/paceline/coordinator"
)

// ErrUnknownOrigin is paceline.ErrUnknownOrigin.
var ErrUnknownOrigin = errors.New("no one target is known to have the objects that the request refers to")

// A RouteError says that no target could take a call. The Transport turns it into the
// public error of that name.
type RouteError struct {
	URL     string
	Targets []TargetState
}

// A TargetState has the fields of paceline.TargetState.
type TargetState struct {
	Name      string
	Health    coordinator.Health
	NextProbe time.Time
	Err       error
}

func (e *RouteError) Error() string { return "paceline: no target of " + e.URL + " can take the call" }
