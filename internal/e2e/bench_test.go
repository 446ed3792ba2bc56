package e2e_test

import (
	"bytes"
	"fmt"
	"io"
	"net/http"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/paceline-go/paceline"
	"github.com/paceline-go/paceline/coordinator"
	"github.com/paceline-go/paceline/resolver"
)

// idle returns a base that does nothing but answer.
func idle(h http.Header) http.RoundTripper {
	return roundTripFunc(func(req *http.Request) (*http.Response, error) {
		_ = req.Body.Close()
		body := &lastRead{}
		body.Reset(answer)
		return &http.Response{StatusCode: http.StatusOK, Header: h, ContentLength: int64(len(answer)), Body: body}, nil
	})
}

// A lastRead gives its end together with its last bytes, as net/http does.
type lastRead struct{ strings.Reader }

func (r *lastRead) Read(p []byte) (int, error) {
	n, err := r.Reader.Read(p)
	if r.Len() == 0 {
		err = io.EOF
	}
	return n, err
}

func (*lastRead) Close() error { return nil }

func paced(b *testing.B, base http.RoundTripper) *paceline.Transport {
	b.Helper()
	return pacedOn(b, base, coordinator.Config{Store: coordinator.NewMemoryStore()})
}

func pacedOn(b *testing.B, base http.RoundTripper, store coordinator.Config) *paceline.Transport {
	b.Helper()
	r, err := resolver.New(resolver.Config{Coordinator: store})
	require.NoError(b, err)
	b.Cleanup(func() { _ = r.Close() })
	return &paceline.Transport{Base: base, Resolver: r}
}

// roundTrips times chat requests of a size.
func roundTrips(b *testing.B, transport http.RoundTripper, size int) {
	b.Helper()
	text := strings.Repeat("The quick brown fox jumps over the lazy dog. ", size/45+1)[:size-len(prompt)]
	payload := []byte(strings.Replace(prompt, "Hello", "Hello"+text, 1))
	template := request(b.Context(), http.MethodPost, chatURL, bytes.NewReader(payload))
	template.Header.Set("Authorization", "Bearer sk-0123456789abcdefghijklmnopqrstuvwxyz")
	b.ReportAllocs()
	for b.Loop() {
		req := *template
		req.Body, _ = req.GetBody()
		resp, err := transport.RoundTrip(&req)
		if err != nil {
			b.Fatal(err)
		}
		_, _ = io.Copy(io.Discard, resp.Body)
		_ = resp.Body.Close()
	}
}

// BenchmarkRoundTrip shows what the Transport adds to a 4 KB call: subtract bare.
func BenchmarkRoundTrip(b *testing.B) {
	plain := header("Content-Type", "application/json")
	stated := header("Content-Type", "application/json",
		"X-Ratelimit-Limit-Requests", "900000000", "X-Ratelimit-Remaining-Requests", "899999999", "X-Ratelimit-Reset-Requests", "1ms",
		"X-Ratelimit-Limit-Tokens", "900000000000", "X-Ratelimit-Remaining-Tokens", "899999999000", "X-Ratelimit-Reset-Tokens", "1ms")
	b.Run("bare", func(b *testing.B) { roundTrips(b, idle(stated), 4<<10) })
	b.Run("headers", func(b *testing.B) { roundTrips(b, paced(b, idle(stated)), 4<<10) })
	b.Run("headers, on the directory", func(b *testing.B) {
		roundTrips(b, pacedOn(b, idle(stated), coordinator.Config{Path: b.TempDir()}), 4<<10)
	})
	b.Run("no headers", func(b *testing.B) { roundTrips(b, paced(b, idle(plain)), 4<<10) })
}

// BenchmarkRoute compares a routed 4 KB call with an unrouted one.
func BenchmarkRoute(b *testing.B) {
	for _, targets := range []int{0, 1, 3, 10, 30} {
		b.Run(fmt.Sprint(targets, " targets"), func(b *testing.B) {
			transport := paced(b, idle(header("Content-Type", "application/json")))
			route := paceline.Route{URL: host + "/v1"}
			for i := range targets {
				route.Targets = append(route.Targets, paceline.Target{URL: fmt.Sprintf("http://%d.test/v1", i), Key: fmt.Sprint("sk-0123456789abcdefghijklmnopqrstuvwxy", i)})
				transport.Routes = []paceline.Route{route}
			}
			roundTrips(b, transport, 4<<10)
		})
	}
}

// BenchmarkRequestSize shows how the cost grows with a request.
func BenchmarkRequestSize(b *testing.B) {
	for _, size := range []int{100e3, 1e6, 10e6} {
		b.Run(fmt.Sprint(size/1e3, "KB"), func(b *testing.B) {
			b.SetBytes(int64(size))
			roundTrips(b, paced(b, idle(header("Content-Type", "application/json"))), size)
		})
	}
}
