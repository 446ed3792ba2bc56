//go:build darwin || dragonfly || freebsd || linux || netbsd || openbsd

package filestore

import (
	"io/fs"
	"math/rand/v2"
	"net"
	"os"
	"path/filepath"
	"runtime"
	"strconv"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/paceline-go/paceline/internal/store"
	"github.com/paceline-go/paceline/internal/store/ledger"
)

const (
	maxSocketPath = len(unix.RawSockaddrUnix{}.Path) - 1

	// A wake-up is a datagram that holds the pool's Key.
	wakeSize = 8

	// callbackGrace bounds the wait for a wake-up that is being delivered, since
	// the callback may be waiting for whoever closes the listener.
	callbackGrace = 100 * time.Millisecond
)

// A listener receives the wake-ups of one instance.
type listener struct {
	conn  *net.UnixConn
	path  string
	bound fs.FileInfo
	done  chan struct{}
}

// listen returns nil if there can be no socket in dir.
func listen(dir directory, id store.ID, wake func(store.Key)) *listener {
	name := numbered(id, socketSuffix)
	l := &listener{path: dir.path(name), done: make(chan struct{})}
	_ = os.Remove(l.path) // whatever has taken its place
	short, release := shorten(dir)
	defer release()
	var err error
	l.conn, err = net.ListenUnixgram("unixgram", &net.UnixAddr{Name: short.path(name)})
	if err != nil {
		return nil
	}
	err = os.Chmod(l.path, fileMode)
	if err == nil {
		l.bound, err = os.Stat(l.path)
	}
	if err != nil {
		l.close()
		return nil
	}
	go l.receive(wake)
	return l
}

func (l *listener) receive(wake func(store.Key)) {
	defer close(l.done)
	var message [wakeSize]byte
	for {
		n, err := l.conn.Read(message[:])
		if err != nil {
			return
		}
		if n == wakeSize {
			wake(store.Key(le.Uint64(message[:])))
		}
	}
}

// inPlace reports whether wake-ups still reach the listener.
func (l *listener) inPlace() bool {
	select {
	case <-l.done:
		return false
	default:
		found, err := os.Stat(l.path)
		return err == nil && os.SameFile(l.bound, found)
	}
}

func (l *listener) close() { _ = l.conn.Close() }

// wait returns when the goroutine of a closed listener has ended.
func (l *listener) wait() {
	select {
	case <-l.done:
	case <-time.After(callbackGrace):
	}
}

// send never blocks, and ignores failures: a waiter looks again by itself.
//
// It makes a socket each time. Unread datagrams count against their sender, so
// one frozen receiver would in the end silence a socket that was kept.
func send(dir directory, wakes []ledger.Wake) {
	syscall.ForkLock.RLock()
	socket, err := unix.Socket(unix.AF_UNIX, unix.SOCK_DGRAM, 0)
	if err == nil {
		unix.CloseOnExec(socket)
	}
	syscall.ForkLock.RUnlock()
	if err != nil {
		return
	}
	defer unix.Close(socket)
	short, release := shorten(dir)
	defer release()

	for _, w := range wakes {
		var message [wakeSize]byte
		le.PutUint64(message[:], uint64(w.Pool))
		to := unix.SockaddrUnix{Name: short.path(numbered(w.ID, socketSuffix))}
		_ = unix.Sendto(socket, message[:], unix.MSG_DONTWAIT, &to)
	}
}

// shorten returns a name for dir that fits in a socket's address, if there is
// one. The name is good until release is called.
func shorten(dir directory) (short directory, release func()) {
	switch {
	case len(dir.path(numbered(store.ID(0), socketSuffix))) <= maxSocketPath:
		return dir, func() {}
	case runtime.GOOS == "linux":
		return byDescriptor(dir)
	default:
		return byLink(dir)
	}
}

// byDescriptor names dir through /proc.
func byDescriptor(dir directory) (short directory, release func()) {
	via, err := openFile(dir.path("."), os.O_RDONLY)
	if err != nil {
		return dir, func() {}
	}
	return directory("/proc/self/fd/" + strconv.Itoa(via.fd)), via.close
}

// byLink names dir through a new symbolic link in the temporary directory.
func byLink(dir directory) (short directory, release func()) {
	link := filepath.Join(os.TempDir(), numbered(rand.Uint64(), ""))
	if os.Symlink(string(dir), link) != nil {
		return dir, func() {}
	}
	return directory(link), func() { _ = os.Remove(link) }
}
