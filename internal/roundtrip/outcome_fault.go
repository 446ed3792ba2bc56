package roundtrip

import (
	"net/http"

	"github.com/paceline-go/paceline/internal/dialect"
)

// A fault says who is to blame for an attempt that gave no answer.
//
//	fault     retried here  moves on a route  counts for the breaker  and against a target
//	caller    no            no                no                      after a long silence
//	request   no            if in doubt       no                      if a peer answers
//	limit     yes           yes               no                      if it goes on too long
//	account   no            yes               no                      at once
//	server    yes           yes               yes                     if a peer answers
//	unclear   no            yes               no                      if a peer answers
type fault uint8

const (
	noFault       fault = iota
	callersFault        // it gave up
	requestsFault       // any server would reject it
	limitsFault         // it was throttled
	accountsFault       // the key is rejected, or its quota is spent
	serversFault        // or the network's
	unclearFault        // the request's or this server's, which only another server can tell
)

// whoseFault judges an attempt, routed or not. Gone says whether its context is done.
func (o *outcome) whoseFault(gone bool) fault {
	switch {
	case o.resp == nil && gone:
		return callersFault
	case o.empty:
		return unclearFault
	case o.Kind == dialect.Success:
		return noFault
	case o.keyRejected, o.Kind == dialect.QuotaSpent:
		return accountsFault
	case o.Kind == dialect.Throttled, o.Kind != dialect.TooLarge && o.Status == http.StatusTooManyRequests:
		return limitsFault
	case o.Kind == dialect.Failed, o.Kind == dialect.Overloaded:
		return serversFault
	case o.Kind == dialect.Final && isAboutRequest(o.Status):
		return requestsFault
	default:
		return unclearFault
	}
}

// isAboutRequest reports whether a status finds fault with what the caller wrote, and not with
// the key, the URL or the model, which differ between targets.
func isAboutRequest(status int) bool {
	aboutPlace := http.StatusUnauthorized <= status && status <= http.StatusMethodNotAllowed || status == http.StatusGone
	return status/100 == 4 && !aboutPlace
}
