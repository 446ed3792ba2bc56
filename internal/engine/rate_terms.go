package engine

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	extremes "github.com/paceline-go/paceline/internal/setting"
	"github.com/paceline-go/paceline/internal/store"
)

// longestRefill bounds the time in which a rate earns its burst, or one call's tokens. It is
// well within [store.MaxRefill], at which a debt stops growing and so would hold no call back.
const longestRefill = 7 * 24 * time.Hour

// Terms are what bears on a call as a whole, and not on each of its attempts.
type Terms struct {
	Rates        []Rate        // the outermost first
	QueueTimeout time.Duration // bounds all waiting before the first attempt; 0 for no bound
	NoWait       bool          // be refused rather than wait for the first attempt

	// WaitsElsewhere says that the call may also wait outside the engine, for a breaker.
	// It then needs a context that ends when the engine begins to close.
	WaitsElsewhere bool
}

// Any reports whether a call needs a [Ticket].
func (t *Terms) Any() bool {
	return len(t.Rates) > 0 || t.QueueTimeout > 0 || t.NoWait || t.WaitsElsewhere
}

// A Rate is a resolver.Rate that has been checked. An RPM or TPM of 0 is no limit.
type Rate struct {
	Name            string
	RPM, TPM, Burst int

	key store.Key
}

// NewRate checks a rate as a user gives it.
func NewRate(name string, rpm, tpm, burst int) (Rate, error) {
	r := Rate{Name: store.CleanName(name), RPM: max(0, rpm), TPM: max(0, tpm), Burst: burst}
	bad := func(figure int) bool { return figure < 0 && figure != extremes.Unlimited }
	switch {
	case strings.TrimSpace(name) == "":
		return r, errors.New("a rate has no name")
	case bad(rpm) || bad(tpm):
		return r, fmt.Errorf("rate %q has an RPM of %d and a TPM of %d; want each to be positive, 0 or Unlimited", r.Name, rpm, tpm)
	case rpm == 0 && tpm == 0:
		return r, fmt.Errorf("rate %q has no bound; want an RPM, a TPM or both", r.Name)
	case burst != 0 && rpm == 0:
		return r, fmt.Errorf("rate %q has a burst and no RPM; want an RPM, since a burst counts requests", r.Name)
	case burst < 0, r.RPM > 0 && float64(burst) > float64(r.RPM)*longestRefill.Minutes():
		return r, fmt.Errorf("rate %q has a burst of %d; want from 1 to a week's worth of requests, or 0 for a minute's", r.Name, burst)
	}
	if r.RPM == 0 {
		r.Burst = 0
	}
	r.Burst, r.key = cmp.Or(r.Burst, r.RPM), store.Identity{Name: r.Name}.Key()
	return r, nil
}

// NestRates returns rates with more inside them, and changes neither. Two of one name become
// one with the lower figures, so that a call is charged to it once.
func NestRates(rates []Rate, more ...Rate) []Rate {
	lower := func(a, b int) int { return min(cmp.Or(a, b), cmp.Or(b, a)) }
	rates = slices.Clone(rates)
	for _, r := range more {
		i := slices.IndexFunc(rates, func(outer Rate) bool { return outer.Name == r.Name })
		switch {
		case i >= 0:
			outer := &rates[i]
			outer.RPM, outer.TPM, outer.Burst = lower(outer.RPM, r.RPM), lower(outer.TPM, r.TPM), lower(outer.Burst, r.Burst)
		case r.RPM > 0 || r.TPM > 0:
			rates = append(rates, r)
		}
	}
	return rates
}

// refill returns the time in which the rate earns so many requests and tokens.
func (r *Rate) refill(requests, tokens int) store.Refill {
	earn := func(amount, perMinute int) time.Duration {
		if perMinute == 0 {
			return 0
		}
		return time.Duration(min(float64(amount)*float64(time.Minute)/float64(perMinute), float64(longestRefill)))
	}
	return store.Refill{Requests: earn(requests, r.RPM), Tokens: earn(tokens, r.TPM)}
}

// capacity returns the size of the rate's buckets for a call of some cost. One that has more
// than a minute's tokens goes when that bucket is full.
func (r *Rate) capacity(cost store.Refill) store.Refill {
	capacity := store.Refill{Requests: store.MaxRefill, Tokens: store.MaxRefill}
	if r.RPM > 0 {
		capacity.Requests = r.refill(r.Burst, 0).Requests
	}
	if r.TPM > 0 {
		capacity.Tokens = max(time.Minute, cost.Tokens)
	}
	return capacity
}

// reason returns what a call that has to wait for the rate is told.
func (r *Rate) reason(forTokens bool, until time.Time) WaitReason {
	reason := WaitReason{Cause: NamedRate, Rate: r.Name, Limit: float64(r.RPM), Per: time.Minute, Until: until}
	if r.RPM == 0 || forTokens && r.TPM > 0 {
		reason.Limit, reason.unit = float64(r.TPM), store.Tokens
	}
	return reason
}
