package roundtrip

import (
	"cmp"
	"crypto/tls"
	"crypto/x509"
	"net/http"
	"sync"
	"time"
	"unsafe"
)

const (
	// idleConnections is how many the default base keeps. Calls leave a queue in bursts, so with
	// net/http's 2 for each host, most would open a connection of their own.
	idleConnections = 1024

	// pingAfter is how long an HTTP/2 connection may be silent before it is tested. net/http
	// closes it if no answer comes in 15 s.
	pingAfter = 30 * time.Second
)

// WithPings returns a copy of config, which may be nil, that pings silent connections. All calls
// to a host share one, so they would all go on failing if it died without being closed.
func WithPings(config *http.HTTP2Config) *http.HTTP2Config {
	pinging := *cmp.Or(config, new(http.HTTP2Config))
	pinging.SendPingTimeout = cmp.Or(pinging.SendPingTimeout, pingAfter)
	return &pinging
}

// OriginalTransport is net/http's own, whatever the program has since put in its place.
var OriginalTransport = http.DefaultTransport

// WithIdleConnections returns a copy of net/http's own transport that keeps more idle
// connections and pings them, if that would do all else as base does. Otherwise it returns base.
func WithIdleConnections(base http.RoundTripper, req *http.Request) http.RoundTripper {
	original, ok := base.(*http.Transport)
	if !ok || base != OriginalTransport {
		return base
	}
	if req != nil && req.URL != nil && req.URL.Scheme != "https" && req.URL.Scheme != "http" {
		return base // a copy lacks the protocols that were registered
	}
	roomy, copied := roomyTransport()
	if copied.maxIdlePerHost != 0 || copied != settingsOf(original) {
		return base
	}
	return roomy
}

// roomyTransport returns that copy, and the original's settings when it was made.
var roomyTransport = sync.OnceValues(func() (*http.Transport, transportSettings) {
	original, _ := OriginalTransport.(*http.Transport)
	roomy := original.Clone()
	roomy.MaxIdleConns, roomy.MaxIdleConnsPerHost = idleConnections, idleConnections
	roomy.HTTP2 = WithPings(original.HTTP2)
	return roomy, settingsOf(original)
})

// transportSettings are the fields of an [http.Transport], in a form that compares. Of what
// they point to, it has only what programs usually change in place.
type transportSettings struct {
	proxy, onConnect, connectHeader, dial, dialContext, dialTLS, dialTLSContext unsafe.Pointer

	tls          *tls.Config
	roots        *x509.CertPool
	certificates int
	insecure     bool

	http2                      *http.HTTP2Config
	protocols                  *http.Protocols
	nextProtos, connectHeaders int
	forceHTTP2                 bool

	noKeepAlives, noCompression                               bool
	maxIdle, maxIdlePerHost, maxPerHost                       int
	readBuffer, writeBuffer                                   int
	maxHeader                                                 int64
	handshakeTimeout, headerTimeout, continueTimeout, idleFor time.Duration
}

func settingsOf(t *http.Transport) transportSettings {
	s := transportSettings{
		proxy: identity(&t.Proxy), onConnect: identity(&t.OnProxyConnectResponse), connectHeader: identity(&t.GetProxyConnectHeader),
		dialContext: identity(&t.DialContext), dialTLSContext: identity(&t.DialTLSContext),
		dial: identity(&t.Dial), dialTLS: identity(&t.DialTLS), //nolint:staticcheck // programs still set them

		tls: t.TLSClientConfig, http2: t.HTTP2, protocols: t.Protocols, forceHTTP2: t.ForceAttemptHTTP2,
		nextProtos: len(t.TLSNextProto), connectHeaders: len(t.ProxyConnectHeader),

		noKeepAlives: t.DisableKeepAlives, noCompression: t.DisableCompression,
		maxIdle: t.MaxIdleConns, maxIdlePerHost: t.MaxIdleConnsPerHost, maxPerHost: t.MaxConnsPerHost,
		readBuffer: t.ReadBufferSize, writeBuffer: t.WriteBufferSize, maxHeader: t.MaxResponseHeaderBytes,
		handshakeTimeout: t.TLSHandshakeTimeout, headerTimeout: t.ResponseHeaderTimeout,
		continueTimeout: t.ExpectContinueTimeout, idleFor: t.IdleConnTimeout,
	}
	if c := s.tls; c != nil {
		s.roots, s.certificates, s.insecure = c.RootCAs, len(c.Certificates), c.InsecureSkipVerify
	}
	return s
}

// identity returns the closure that a variable of a function type points to. Package reflect
// gives only its code, which is the same for the DialContext of every [net.Dialer].
func identity[F any](f *F) unsafe.Pointer { return *(*unsafe.Pointer)(unsafe.Pointer(f)) }
