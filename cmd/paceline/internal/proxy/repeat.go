package proxy

import (
	"hash/maphash"
	"maps"
	"net/http"
	"strconv"
	"sync"
	"time"
)

const (
	// repeatWithin is above the longest backoff of the clients that ignore X-Should-Retry.
	repeatWithin = 2 * time.Minute

	maxFailures = 10_000
)

// failures remembers the requests that the Transport has lately given up on. Some clients retry
// those although they are told not to, and each of their attempts would get a full set of ours.
//
// Each failure marks one later request as its repeat, so identical calls that are made side by
// side keep their retries. The zero value is ready to use.
type failures struct {
	mu     sync.Mutex
	recent map[uint64]failure // by fingerprint
	latest time.Time
}

type failure struct {
	count int
	at    time.Time
}

func (f *failures) add(fingerprint uint64) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if len(f.recent) >= maxFailures {
		maps.DeleteFunc(f.recent, func(_ uint64, old failure) bool { return time.Since(old.at) > repeatWithin })
	}
	if f.recent == nil || len(f.recent) >= maxFailures {
		f.recent = make(map[uint64]failure)
	}
	f.latest = time.Now()
	f.recent[fingerprint] = failure{f.countLocked(fingerprint) + 1, f.latest}
}

// any reports whether a request could be a repeat, which spares most requests their hash.
func (f *failures) any() bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	return len(f.recent) > 0 && time.Since(f.latest) <= repeatWithin
}

// take reports whether a request is a repeat, and forgets the failure that it repeats.
func (f *failures) take(fingerprint uint64) bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	count := f.countLocked(fingerprint)
	if count > 1 {
		f.recent[fingerprint] = failure{count - 1, f.recent[fingerprint].at}
	} else {
		delete(f.recent, fingerprint)
	}
	return count > 0
}

func (f *failures) countLocked(fingerprint uint64) int {
	if old := f.recent[fingerprint]; time.Since(old.at) <= repeatWithin {
		return old.count
	}
	return 0
}

var fingerprintSeed = maphash.MakeSeed()

// fingerprint is the same for the attempts of one call. It leaves out most headers, since
// clients give each attempt an id or a time of its own.
func fingerprint(req *http.Request, tenant string, text []byte) uint64 {
	var h maphash.Hash
	h.SetSeed(fingerprintSeed)
	maphash.WriteComparable(&h, [...]string{req.Method, req.URL.String(), tenant})
	for _, name := range keyHeaders {
		maphash.WriteComparable(&h, req.Header.Get(name))
	}
	_, _ = h.Write(text) // it never fails
	return h.Sum64()
}

// gaveUp reports whether the Transport has ended a call's retries with this response.
func gaveUp(resp *http.Response) bool { return resp.Header.Get(shouldRetry) == "false" }

// allowRetry lets a client retry a call that was sent only once. That matters if it was no
// repeat but an identical call, from an SDK that obeys the header.
func allowRetry(resp *http.Response) {
	text := resp.Header.Get("Retry-After")
	seconds, err := strconv.ParseFloat(text, 64)
	if text == "" || err == nil && seconds <= longestClientWait.Seconds() {
		resp.Header.Del(shouldRetry)
	}
}
