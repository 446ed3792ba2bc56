package proxy

import (
	"errors"
	"net"
	"os"
	"time"
)

const (
	// clientPatience is how long a client may neither take any of its answer nor send any of
	// its request. Meanwhile its call keeps a slot or memory from others.
	clientPatience = time.Minute

	// writeTries divides that time, so that a stop of this process, as by Ctrl-Z, uses up one try only.
	writeTries = 12

	tlsHandshake = 0x16 // the first byte that a TLS client sends
)

// A clientListener makes each connection a clientConn.
type clientListener struct {
	net.Listener
	metrics *Metrics
}

func (l clientListener) Accept() (net.Conn, error) {
	conn, err := l.Listener.Accept()
	if err != nil {
		return nil, err
	}
	return &clientConn{Conn: conn, metrics: l.metrics}, nil
}

// A clientConn gives up on a client that has stopped reading, and counts one that speaks TLS.
type clientConn struct {
	net.Conn
	metrics *Metrics
	begun   bool
}

func (c *clientConn) Read(p []byte) (int, error) {
	n, err := c.Conn.Read(p)
	if n > 0 && !c.begun {
		c.begun = true
		if p[0] == tlsHandshake {
			c.metrics.sawTLS()
		}
	}
	return n, err
}

func (c *clientConn) Write(p []byte) (written int, err error) {
	for idle := 0; idle < writeTries; idle++ {
		_ = c.SetWriteDeadline(time.Now().Add(clientPatience / writeTries)) // the write tells
		var n int
		n, err = c.Conn.Write(p[written:])
		written += n
		if !errors.Is(err, os.ErrDeadlineExceeded) {
			break
		}
		if n > 0 {
			idle = 0
		}
	}
	return written, err
}

// CloseWrite lets the server send an error whole before it hangs up on an unread request.
func (c *clientConn) CloseWrite() error {
	if conn, ok := c.Conn.(*net.TCPConn); ok {
		return conn.CloseWrite()
	}
	return errors.ErrUnsupported
}
