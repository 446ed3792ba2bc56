package roundtrip

import (
	"cmp"
	"fmt"
	"net/http"
	"time"

	"github.com/paceline-go/paceline/circuit"
	"github.com/paceline-go/paceline/internal/route"
	"github.com/paceline-go/paceline/internal/setting"
	"github.com/paceline-go/paceline/retry"
)

// Config is a paceline.Transport as one request sees it. Fields without a comment are
// the Transport's of the same name.
type Config struct {
	Transport http.RoundTripper // itself, to know a request that comes back to it

	Base        http.RoundTripper // never nil
	DefaultBase bool              // the user has set none

	Routes    route.Table
	RoutesErr error // why they are not valid
	OwnRoutes bool  // they replace those of the limits file

	Retry          *retry.Policy
	Breaker        *circuit.Config
	Fallback       http.RoundTripper
	WaitForBreaker bool

	AttemptTimeout, StallTimeout time.Duration
	MaxBuffer                    int64
	DisableIdempotencyKey        bool
}

// Validate returns an error for the first setting that is not valid.
func (c *Config) Validate() error {
	switch {
	case c.AttemptTimeout < setting.Unlimited:
		return fmt.Errorf("paceline: AttemptTimeout is %v; want a positive duration, or 0 for none", c.AttemptTimeout)
	case c.StallTimeout < setting.Unlimited:
		return fmt.Errorf("paceline: StallTimeout is %v; want a positive duration, or 0 for none", c.StallTimeout)
	case c.MaxBuffer < setting.Unlimited:
		return fmt.Errorf("paceline: MaxBuffer is %d; want a positive size, 0 for the default, None or Unlimited", c.MaxBuffer)
	}
	return cmp.Or(c.Retry.Validate(), c.RoutesErr)
}
