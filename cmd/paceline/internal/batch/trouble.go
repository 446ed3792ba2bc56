package batch

import (
	"cmp"
	"time"
)

const (
	// A request that seems to fail by its own fault is given up after this long: sooner for a
	// server's error, which may have been billed, than for a server that is only busy.
	serverErrorPatience = 30 * time.Second
	unavailablePatience = 5 * time.Minute

	// In an outage, the time between tries grows from the shortest to the longest.
	shortestTurn = time.Second
	longestTurn  = 10 * time.Second

	// lastFew is how many requests can be left for their errors to be taken as their own,
	// although no other is there to show that the provider works.
	lastFew = 32

	// deniedInARow is how many rejected keys or spent quotas stop a lane. Gateways let the
	// odd one through from an upstream.
	deniedInARow = 3

	// misdirectedInARow is how many 403s, 404s and the like stop a lane.
	misdirectedInARow = 50

	// recheckWithin is how long a lane waits for the Transport to test a spent quota that
	// another run found, which it does every 30 s. The user may have paid since.
	recheckWithin = 40 * time.Second
)

// A Reason is why a group's requests were left unsent.
type Reason uint8

// The reasons.
const (
	KeyRejected Reason = iota + 1
	QuotaSpent
	BudgetSpent
	NoPrice
	Misdirected // the model or the base URL seems to be wrong
	Outage      // it has lasted, or will last, longer than Runner.Wait
)

// A step is what becomes of a request after an outcome.
type step uint8

const (
	writeAnswer step = iota
	writeFailure
	tryAgain
	leave // for the next run
)

// A history is what a request has met.
type history struct {
	failedBefore bool      // in the last run
	sent         time.Time // its last attempt
	failure      outcome   // the last that the Transport did not just hold back
	firstFailed  time.Time // when an attempt first failed
	suspected    time.Time // since when the fault has seemed to be the request's own
}

func (r *history) noteFailure(now time.Time) {
	if r.firstFailed.IsZero() {
		r.firstFailed = now
	}
}

// health is what a lane has seen of its provider.
type health struct {
	left, answered int       // requests; the answers include those of earlier runs
	lastGoodSend   time.Time // of the calls that were answered, when the latest was sent
	lastAnswer     time.Time

	// These start again at each answer.
	troubleSince time.Time
	lastError    string // from the provider or the network
	lastHold     string // why the Transport last refused a request
	denied       int
	misdirected  int
	nextTurn     time.Time
}

// noteSend suspects a request that is sent again, if the provider has answered a call that was
// sent after its first failure. A call from before that proves nothing, as an outage may have begun.
func (h *health) noteSend(r *history, now time.Time) {
	r.sent = now
	if r.suspected.IsZero() && !r.firstFailed.IsZero() && h.lastGoodSend.After(r.firstFailed) {
		r.suspected = now
	}
}

// A try is one outcome of a request, and what is needed to judge it.
type try struct {
	*outcome
	history *history
	now     time.Time
}

// decide says what becomes of a request, and gives a reason if the lane has to stop. wait is
// how long the provider may give no answer.
func (h *health) decide(t try, wait time.Duration) (step, Reason) {
	if !t.held {
		t.history.failure = *t.outcome
	}
	switch t.kind {
	case answered:
		h.noteAnswer(t.history.sent, t.now)
		return writeAnswer, 0
	case invalid:
		return writeFailure, 0
	case misdirected:
		return writeFailure, h.noteMisdirected(t)
	case budgetSpent:
		return leave, BudgetSpent
	case noPrice:
		return leave, NoPrice
	default:
	}

	h.noteTrouble(t)
	if h.isOwnFault(t.history, t.now) {
		return writeFailure, 0
	}
	if reason := h.reasonToStop(t, wait); reason != 0 {
		return leave, reason
	}
	return tryAgain, 0
}

func (h *health) noteAnswer(sent, now time.Time) {
	h.answered++
	h.lastAnswer = now
	if sent.After(h.lastGoodSend) {
		h.lastGoodSend = sent
	}
	h.troubleSince, h.nextTurn = time.Time{}, time.Time{}
	h.lastError, h.lastHold = "", ""
	h.denied, h.misdirected = 0, 0
}

// noteMisdirected does not count a request that failed in the last run, so that each run gets
// further through a stretch of requests that are all refused.
func (h *health) noteMisdirected(t try) Reason {
	if !t.history.failedBefore {
		h.misdirected++
	}
	if h.misdirected >= misdirectedInARow && h.left > 1 {
		return Misdirected
	}
	return 0
}

func (h *health) noteTrouble(t try) {
	if h.troubleSince.IsZero() {
		h.troubleSince = t.now
	}
	switch {
	case !t.held:
		h.lastError = t.cause
		t.history.noteFailure(t.now)
	case t.kind == quotaSpent:
		h.lastHold = "a spent quota, which is tested again every 30s"
	default:
		h.lastHold = t.cause
	}
}

// isOwnFault reports whether a request has failed for long enough, and with enough sign that
// the provider works, to be given up.
func (h *health) isOwnFault(r *history, now time.Time) bool {
	passed := func(patience time.Duration, since time.Time) bool {
		return !since.IsZero() && now.Sub(since) >= patience
	}
	switch r.failure.kind {
	case serverError:
		amongLast := h.left <= min(lastFew, max(h.answered, 1))
		return r.failedBefore || passed(serverErrorPatience, r.suspected) || amongLast && passed(serverErrorPatience, r.firstFailed)
	case keyRejected:
		return passed(serverErrorPatience, r.suspected)
	case unavailable:
		connected := r.failure.status != 0
		return connected && (passed(unavailablePatience, r.suspected) || r.failedBefore && passed(unavailablePatience, r.firstFailed))
	default:
		return false
	}
}

// takeTurn returns 0 if a request may try again now, or else the time until the next turn.
// While the provider gives no answer, one request tries for all.
func (h *health) takeTurn(now time.Time) time.Duration {
	if h.troubleSince.IsZero() {
		return 0
	}
	if now.Before(h.nextTurn) {
		return h.nextTurn.Sub(now)
	}
	h.nextTurn = now.Add(min(max(now.Sub(h.troubleSince)/8, shortestTurn), longestTurn))
	return 0
}

// reasonToStop returns 0 while waiting may help.
func (h *health) reasonToStop(t try, wait time.Duration) Reason {
	lasted := t.now.Sub(h.troubleSince)
	endsInTime := !t.until.IsZero() && t.until.Sub(h.troubleSince) <= wait
	var denial Reason
	switch {
	case t.kind == unreachable && h.lastGoodSend.IsZero(): // later, it is more likely a lost network
		return Misdirected
	case endsInTime:
	case t.kind == keyRejected:
		denial = KeyRejected
	case t.kind == quotaSpent:
		denial = QuotaSpent
	case !t.until.IsZero():
		return Outage
	}
	if denial != 0 && h.confirmsDenial(t, lasted) {
		return denial
	}
	if lasted >= wait {
		return cmp.Or(denial, Outage)
	}
	return 0
}

// confirmsDenial counts a denial, and reports whether there is enough evidence to stop on. One
// denial among answers may be a stray, so the lane then waits for the Transport to test it.
func (h *health) confirmsDenial(t try, lasted time.Duration) bool {
	if t.held {
		return h.denied > 0 && lasted >= shortestTurn || lasted >= recheckWithin
	}
	h.denied++
	return h.denied >= deniedInARow
}
