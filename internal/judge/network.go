package judge

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"io"
	"io/fs"
	"net"
	"slices"
	"strings"
	"syscall"

	"github.com/paceline-go/paceline/internal/dialect"
)

// NeverSent is retry.NeverSent.
func NeverSent(err error) bool {
	// Joined errors are not searched: proof about one says nothing of the rest.
	for ; err != nil; err = errors.Unwrap(err) {
		switch e := err.(type) { //nolint:errorlint // the loop unwraps
		case *net.DNSError, *tls.CertificateVerificationError:
			return true
		case *net.OpError:
			if e.Op == "dial" || e.Op == "proxyconnect" {
				return true
			}
		}
		if unsentText(text(err)) {
			return true
		}
	}
	return false
}

// judgeNetwork judges the errors of contexts, net, crypto/tls and net/http.
func judgeNetwork(err error) (j Judgment, known bool) {
	dns, isDNS := errors.AsType[*net.DNSError](err)
	// IsTemporary would miss the temporary failures of Windows.
	if errors.Is(err, context.Canceled) || badCertificate(err) || badAddress(err) || isDNS && dns.IsNotFound {
		j.Kind = dialect.Final
		return j, true
	}
	j.Kind = dialect.Failed
	for e := range causes(err) {
		j.TimedOut = timedOut(e)
		if j.TimedOut || connectionBroke(e) {
			return j, true
		}
	}
	return j, isDNS
}

func badCertificate(err error) bool {
	return has[*tls.CertificateVerificationError](err) || has[tls.RecordHeaderError](err) ||
		has[x509.UnknownAuthorityError](err) || has[x509.HostnameError](err) || has[x509.CertificateInvalidError](err)
}

func badAddress(err error) bool {
	return has[*net.AddrError](err) || has[*net.ParseError](err) || has[net.UnknownNetworkError](err)
}

func timedOut(err error) bool {
	t, ok := err.(interface{ Timeout() bool })
	return ok && t.Timeout()
}

var brokenErrors = []error{
	io.EOF, io.ErrUnexpectedEOF, net.ErrClosed,
	syscall.ECONNREFUSED, syscall.ECONNRESET, syscall.ECONNABORTED, syscall.EPIPE,
}

// connectionBroke looks at one error of a chain.
func connectionBroke(err error) bool {
	if slices.Contains(brokenErrors, err) || has[streamError](err) {
		return true
	}
	// Each system numbers its socket errors differently, but net wraps them
	// all alike. A PathError in there is from a file that was being uploaded.
	if op, ok := err.(*net.OpError); ok { //nolint:errorlint // the caller unwraps
		return has[syscall.Errno](op) && !errors.Is(op, fs.ErrPermission) && !has[*fs.PathError](op)
	}
	message := text(err)
	return unsentText(message) || hasAnyPrefix(message, brokenPrefixes)
}

// streamError has the fields of net/http's unexported error for a stream that
// was reset, which copies itself into any such struct for errors.As.
type streamError struct {
	StreamID uint32
	Code     uint32
	Cause    error
}

func (streamError) Error() string { return "HTTP/2 stream reset" }

// net/http gives the errors below no type that can be named, so their opening
// words have to do.

const cannotReplay = "http2: Transport: cannot retry err ["

var brokenPrefixes = []string{
	"http: server closed idle connection",
	"http: unexpected EOF reading trailer",
	"net/http: cannot rewind body after connection loss",
	"http2: server sent GOAWAY",
	"http2: Transport received GOAWAY",
	"http2: client connection lost",
	"http2: client conn is closed",
	"stream error: stream ID ", // from golang.org/x/net/http2
	cannotReplay,
}

var unsentPrefixes = []string{
	"net/http: TLS handshake timeout",
	"http2: client conn not usable",
	"http2: client conn could not be established",
	"http2: Transport received Server's graceful shutdown GOAWAY", // only for streams past the last one accepted
}

// Malformed reports whether net/http has refused to send a request, as for a line break in a header.
func Malformed(err error) bool {
	for e := range causes(err) {
		if hasAnyPrefix(text(e), malformedPrefixes) {
			return true
		}
	}
	return false
}

var malformedPrefixes = []string{
	"net/http: invalid header ", "net/http: invalid trailer ", "net/http: invalid method ",
	"unsupported protocol scheme ", "http: no Host in request URL",
}

func unsentText(message string) bool {
	message = strings.TrimPrefix(message, cannotReplay)
	return hasAnyPrefix(message, unsentPrefixes) ||
		strings.HasPrefix(message, "stream error: stream ID ") && strings.Contains(message, "; REFUSED_STREAM")
}

func hasAnyPrefix(s string, prefixes []string) bool {
	return slices.ContainsFunc(prefixes, func(prefix string) bool { return strings.HasPrefix(s, prefix) })
}
