package retry_test

import (
	"context"
	"errors"
	"io"
	"io/fs"
	"log"
	"net"
	"net/http"
	"net/http/httptest"
	"net/url"
	"os"
	"strings"
	"syscall"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/paceline-go/paceline/retry"
)

func judged(t *testing.T, err error, class retry.Class, neverSent bool) {
	t.Helper()
	require.Error(t, err)
	assert.Equal(t, class, retry.Classify(err).Class, "%v", err)
	assert.Equal(t, neverSent, retry.NeverSent(err), "NeverSent(%v)", err)
	assert.False(t, retry.IsRateLimit(err), "%v", err)
}

func TestNetworkErrors(t *testing.T) {
	op := func(op string, err error) error { return &net.OpError{Op: op, Net: "tcp", Err: err} }
	for name, tt := range map[string]struct {
		err       error
		class     retry.Class
		neverSent bool
	}{
		"unknown host":    {op("dial", &net.DNSError{IsNotFound: true}), retry.Final, true},
		"DNS timeout":     {op("dial", &net.DNSError{IsTimeout: true}), retry.Failed, true},
		"DNS temporary":   {&net.DNSError{IsTemporary: true}, retry.Failed, true},
		"bad port":        {op("dial", &net.AddrError{Err: "invalid port"}), retry.Final, true},
		"dial timeout":    {op("dial", os.ErrDeadlineExceeded), retry.Failed, true},
		"dial canceled":   {op("dial", context.Canceled), retry.Final, true},
		"dial forbidden":  {op("dial", os.NewSyscallError("connect", syscall.EPERM)), retry.Final, true},
		"dial hook":       {op("dial", errOdd), retry.Final, true},
		"unreachable":     {op("dial", os.NewSyscallError("connect", syscall.ENETUNREACH)), retry.Failed, true},
		"proxy refused":   {op("proxyconnect", op("dial", syscall.ECONNREFUSED)), retry.Failed, true},
		"Windows refused": {op("dial", os.NewSyscallError("connectex", syscall.Errno(10061))), retry.Failed, true},
		"Windows reset":   {op("read", os.NewSyscallError("wsarecv", syscall.Errno(10054))), retry.Failed, false},
		"read timeout":    {op("read", os.ErrDeadlineExceeded), retry.Failed, false},
		"broken pipe":     {op("write", syscall.EPIPE), retry.Failed, false},
		"upload's file":   {op("readfrom", &fs.PathError{Op: "read", Err: syscall.EISDIR}), retry.Final, false},
		"joined":          {errors.Join(op("dial", syscall.ECONNREFUSED), io.EOF), retry.Failed, false},
		"closed idle":     {errors.New("http: server closed idle connection"), retry.Failed, false},
	} {
		t.Run(name, func(t *testing.T) {
			judged(t, tt.err, tt.class, tt.neverSent)
			judged(t, &url.Error{Op: "Post", URL: "/", Err: tt.err}, tt.class, tt.neverSent)
		})
	}
}

// The tests below take their errors from net/http itself, so that they notice
// if it changes its words.

// post sends a body that net/http cannot replay, and reads the whole answer.
func post(t *testing.T, transport *http.Transport, target string) error {
	t.Helper()
	defer transport.CloseIdleConnections()
	req, err := http.NewRequestWithContext(t.Context(), http.MethodPost, target, io.MultiReader(strings.NewReader("x")))
	require.NoError(t, err)
	resp, err := (&http.Client{Transport: transport}).Do(req)
	if err != nil {
		return err
	}
	defer resp.Body.Close()
	_, err = io.Copy(io.Discard, resp.Body)
	return err
}

// serve hands one connection to handle, then reads on until the client hangs up.
func serve(t *testing.T, handle func(*net.TCPConn)) (addr string) {
	t.Helper()
	listener, err := net.ListenTCP("tcp", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)})
	require.NoError(t, err)
	done := make(chan struct{})
	t.Cleanup(func() {
		listener.Close()
		<-done
	})
	go func() {
		defer close(done)
		if conn, err := listener.AcceptTCP(); err == nil {
			defer conn.Close()
			handle(conn)
			_, _ = io.Copy(io.Discard, conn)
		}
	}()
	return listener.Addr().String()
}

func TestHTTP1Errors(t *testing.T) {
	answer := func(text string) string {
		return serve(t, func(conn *net.TCPConn) {
			_, _ = conn.Read(make([]byte, 4096))
			_, _ = io.WriteString(conn, text)
			_ = conn.CloseWrite()
		})
	}
	reset := serve(t, func(conn *net.TCPConn) {
		_, _ = conn.Read(make([]byte, 1))
		_ = conn.SetLinger(0)
		conn.Close()
	})
	silent := func() string { return serve(t, func(*net.TCPConn) {}) }

	judged(t, post(t, &http.Transport{}, "http://"+answer("")), retry.Failed, false)
	judged(t, post(t, &http.Transport{}, "http://"+answer("HTTP/1.1 200 OK\r\nContent-Length: 9\r\n\r\nhalf")), retry.Failed, false)
	judged(t, post(t, &http.Transport{}, "http://"+reset), retry.Failed, false)
	judged(t, post(t, &http.Transport{ResponseHeaderTimeout: ms}, "http://"+silent()), retry.Failed, false)
	judged(t, post(t, &http.Transport{TLSHandshakeTimeout: ms}, "https://"+silent()), retry.Failed, true)
	judged(t, post(t, &http.Transport{}, "https://"+answer("HTTP/1.1 400 Bad Request\r\n\r\n")), retry.Final, false)
	judged(t, post(t, &http.Transport{}, "gopher://"+silent()), retry.Final, false)

	server := httptest.NewUnstartedServer(http.NotFoundHandler())
	server.Config.ErrorLog = log.New(io.Discard, "", 0)
	server.StartTLS()
	judged(t, post(t, &http.Transport{}, server.URL), retry.Final, true)
	server.Close()
	judged(t, post(t, &http.Transport{}, server.URL), retry.Failed, true)
}

func TestHTTP2Errors(t *testing.T) {
	const (
		settings = "\x00\x00\x00\x04\x00\x00\x00\x00\x00"
		reset    = "\x00\x00\x04\x03\x00\x00\x00\x00\x01\x00\x00\x00" // stream 1; add the code
		goAway   = "\x00\x00\x08\x07\x00\x00\x00\x00\x00\x00\x00\x00" // add the last stream and the code
	)
	for name, tt := range map[string]struct {
		frame     string
		neverSent bool
	}{
		"stream reset":          {reset + "\x02", false},
		"stream refused":        {reset + "\x07", true},
		"GOAWAY before it":      {goAway + "\x00\x00\x00\x00\x00", true},
		"GOAWAY after it":       {goAway + "\x01\x00\x00\x00\x00", false},
		"GOAWAY with an error":  {goAway + "\x00\x00\x00\x00\x02", false},
		"closed without a word": {"", false},
	} {
		t.Run(name, func(t *testing.T) {
			addr := serve(t, func(conn *net.TCPConn) {
				// Skip the preface, and all frames up to the end of the request.
				buf := make([]byte, 1<<16)
				_, err := io.ReadFull(conn, buf[:24])
				for ended := false; !ended && err == nil; {
					_, _ = io.ReadFull(conn, buf[:9])
					ended = buf[3] == 0 && buf[4]&1 != 0
					_, err = io.ReadFull(conn, buf[:int(buf[1])<<8|int(buf[2])])
				}
				_, _ = io.WriteString(conn, settings+tt.frame)
				_ = conn.CloseWrite()
			})
			transport := &http.Transport{Protocols: new(http.Protocols)}
			transport.Protocols.SetUnencryptedHTTP2(true)
			judged(t, post(t, transport, "http://"+addr), retry.Failed, tt.neverSent)
		})
	}
}
