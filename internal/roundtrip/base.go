package roundtrip

import (
	"crypto/tls"
	"crypto/x509"
	"net/http"
	"reflect"
	"sync"
	"time"
)

// idleConnections is how many the default base keeps. Calls leave a queue in bursts, so with
// net/http's 2 for each host, most would open a connection of their own.
const idleConnections = 1024

// OriginalTransport is net/http's own, whatever the program has since put in its place.
var OriginalTransport = http.DefaultTransport

// WithIdleConnections returns a copy of net/http's own transport that keeps more idle
// connections, if that would do all else as base does. Otherwise it returns base.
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
	return roomy, settingsOf(original)
})

// transportSettings are what programs change in [http.DefaultTransport], in a form that compares.
type transportSettings struct {
	proxy, dial, dialTLS uintptr

	tls          *tls.Config
	roots        *x509.CertPool
	certificates int
	insecure     bool

	noKeepAlives, noCompression              bool
	maxIdle, maxIdlePerHost, maxPerHost      int
	handshakeTimeout, headerTimeout, idleFor time.Duration
}

func settingsOf(t *http.Transport) transportSettings {
	s := transportSettings{
		proxy:   reflect.ValueOf(t.Proxy).Pointer(),
		dial:    reflect.ValueOf(t.DialContext).Pointer(),
		dialTLS: reflect.ValueOf(t.DialTLSContext).Pointer(),
		tls:     t.TLSClientConfig,

		noKeepAlives: t.DisableKeepAlives, noCompression: t.DisableCompression,
		maxIdle: t.MaxIdleConns, maxIdlePerHost: t.MaxIdleConnsPerHost, maxPerHost: t.MaxConnsPerHost,
		handshakeTimeout: t.TLSHandshakeTimeout, headerTimeout: t.ResponseHeaderTimeout, idleFor: t.IdleConnTimeout,
	}
	if c := s.tls; c != nil {
		s.roots, s.certificates, s.insecure = c.RootCAs, len(c.Certificates), c.InsecureSkipVerify
	}
	return s
}
