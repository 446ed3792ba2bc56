package proxy

import (
	"context"
	"net/http"
	"net/http/httptrace"
	"net/textproto"
	"slices"
	"sync"
	"time"

	"github.com/paceline-go/paceline/internal/labels"
)

const interimEvery = 30 * time.Second

// wantsInterim reports whether a request comes straight from an implementation of fetch.
//
// Node's gives up after 300 s without headers, whatever the SDK's timeout, and a 102 restarts
// that clock. Other clients need none, and some take it for the answer, as Python's requests
// and urllib do. So may a gateway in between.
func wantsInterim(r *http.Request) bool {
	has := func(name string) bool { return len(r.Header[name]) > 0 }
	others := []string{"Via", "Forwarded", "X-Forwarded-For", "X-Real-Ip", "Expect", "Upgrade"}
	return has("Sec-Fetch-Mode") && r.ProtoAtLeast(1, 1) && !slices.ContainsFunc(others, has)
}

// An interim tells a client with a 102 that its call is still queued. It is silent while the
// provider has the call, so the client's own timeout still ends one that hangs there.
type interim struct {
	w      http.ResponseWriter
	queued *labels.Stopwatch

	mu      sync.Mutex
	timer   *time.Timer
	clicks  uint32 // of queued, at the last tick
	stopped bool
}

// startInterim returns a context in which an upstream's own 102 is passed on too, since that
// may be another run. Nothing else may use w until stop has returned.
func startInterim(ctx context.Context, w http.ResponseWriter, queued *labels.Stopwatch) (_ context.Context, stop func()) {
	in := &interim{w: w, queued: queued}
	in.mu.Lock()
	defer in.mu.Unlock()
	in.timer = time.AfterFunc(interimEvery, in.tick)
	return httptrace.WithClientTrace(ctx, &httptrace.ClientTrace{Got1xxResponse: in.passOn}), in.stop
}

func (in *interim) tick() {
	in.mu.Lock()
	defer in.mu.Unlock()
	if in.stopped {
		return
	}
	clicks := in.queued.Clicks()
	if queuedNow := clicks%2 == 1; queuedNow || clicks != in.clicks {
		in.w.WriteHeader(http.StatusProcessing)
	}
	in.clicks = clicks
	in.timer.Reset(interimEvery)
}

func (in *interim) passOn(status int, _ textproto.MIMEHeader) error {
	in.mu.Lock()
	defer in.mu.Unlock()
	if status == http.StatusProcessing && !in.stopped {
		in.w.WriteHeader(status)
	}
	return nil
}

func (in *interim) stop() {
	in.mu.Lock()
	defer in.mu.Unlock()
	in.stopped = true
	in.timer.Stop()
}
