package retry

import (
	"errors"
	"fmt"
	"iter"
	"net/url"
	"time"

	"github.com/paceline-go/paceline/internal/dialect"
	"github.com/paceline-go/paceline/internal/refusal"
)

// Classify says what an attempt's error means for the next attempt.
//
//   - [Permanent] and [Throttle] mean what they say. The outermost one wins.
//   - Timeouts, temporary DNS failures, and connections that were refused,
//     reset or closed early are Failed. That includes context.DeadlineExceeded,
//     which may be one attempt's: [Sequence.Next] watches the call's own deadline.
//   - Cancellation, certificate and URL errors and unknown hosts are Final, as
//     are resolver.ErrQuotaSpent and resolver.ErrPaused.
//   - A [StatusError], or an SDK's error that holds an HTTP status, is judged
//     as by [ClassifyResponse].
//   - Any other error is Throttled if its text reads like a rate limit that
//     waiting will cure.
//
// Nil, and whatever is not recognized, is Final.
func Classify(err error) Decision {
	return judge(err).Decision
}

// IsRateLimit reports whether err says that a rate limit or quota was hit: it
// holds status 429, comes from [Throttle], or reads like a provider's refusal.
// It understands the errors of the OpenAI, Anthropic, Google and AWS SDKs.
//
// Waiting does not cure every limit. [Classify] says whether it will.
func IsRateLimit(err error) bool {
	return judge(err).limited
}

// IsQuotaSpent reports whether err says that credit, or a daily or monthly quota, is
// used up. It is true both of the provider's own refusal and of the calls that
// Paceline then refuses without sending them.
func IsQuotaSpent(err error) bool {
	return judge(err).spent
}

// Permanent marks err as not worth retrying. The result wraps err and has the
// same text. Permanent(nil) is nil.
func Permanent(err error) error {
	if err == nil {
		return nil
	}
	return &markedError{err, Decision{Class: Final}}
}

// Throttle marks err as a rate limit that lifts after wait, or at an unknown
// time if wait is 0. The result wraps err and has the same text. With a nil err
// it is nil.
func Throttle(err error, wait time.Duration) error {
	if err == nil {
		return nil
	}
	return &markedError{err, Decision{Class: Throttled, Wait: max(wait, 0)}}
}

type markedError struct {
	error
	decision Decision
}

func (e *markedError) Unwrap() error { return e.error }

// A judgment is all that this package can tell about an outcome.
type judgment struct {
	Decision
	limited bool // a rate limit or quota was hit, whether or not waiting helps
	spent   bool // and it is one that a short wait will not bring back
	known   bool // the Decision is more than a default
}

// judge asks the most trustworthy source first: the user, then types, then text.
func judge(err error) judgment {
	if err == nil {
		return judgment{known: true}
	}
	if marked, ok := errors.AsType[*markedError](err); ok {
		inner, throttled := judge(marked.error), marked.decision.Class == Throttled
		return judgment{Decision: marked.decision, limited: throttled || inner.limited, spent: !throttled && inner.spent, known: true}
	}
	if spent := errors.Is(err, refusal.ErrQuotaSpent); spent || errors.Is(err, refusal.ErrPaused) {
		return judgment{limited: true, spent: spent, known: true}
	}
	class, network := classifyNetwork(err)
	if network && class == Final {
		return judgment{known: true}
	}
	for e := range causes(err) {
		if j, ok := judgeStatusError(e); ok {
			return j
		}
	}
	if network {
		return judgment{Decision: Decision{Class: class}, known: true}
	}
	if u, ok := errors.AsType[*url.Error](err); ok {
		err = u.Err // words in a URL say nothing of the outcome
	}
	if verdict, ok := dialect.ReadMessage(text(err), time.Now()); ok {
		return judgeVerdict(verdict, 0)
	}
	return judgment{}
}

// causes yields err and all that it wraps, outermost first.
func causes(err error) iter.Seq[error] {
	return func(yield func(error) bool) { walk(err, yield) }
}

func walk(err error, yield func(error) bool) bool {
	for ; err != nil; err = errors.Unwrap(err) {
		if !yield(err) {
			return false
		}
		if joined, ok := err.(interface{ Unwrap() []error }); ok {
			for _, e := range joined.Unwrap() {
				if !walk(e, yield) {
					return false
				}
			}
		}
	}
	return true
}

func has[E error](err error) bool {
	_, ok := errors.AsType[E](err)
	return ok
}

// text is err.Error() by way of fmt, which survives the SDK errors that panic
// when their Request or Response is nil.
func text(err error) string { return fmt.Sprint(err) }
