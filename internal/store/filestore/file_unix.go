//go:build darwin || dragonfly || freebsd || linux || netbsd || openbsd

package filestore

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"syscall"

	"golang.org/x/sys/unix"
)

// A file is a bare descriptor. An os.File would cost several more system calls
// to open, and a second one for each short read.
type file struct {
	path string
	fd   int
	open bool
}

// uninterrupted repeats a system call that a signal cut short.
func uninterrupted(call func() (int, error)) (int, error) {
	for {
		if n, err := call(); !errors.Is(err, unix.EINTR) {
			return n, err
		}
	}
}

func openFile(path string, flag int) (file, error) {
	fd, err := uninterrupted(func() (int, error) {
		return unix.Open(path, flag|unix.O_CLOEXEC|unix.O_NOFOLLOW|unix.O_NONBLOCK, fileMode)
	})
	f := file{path: path, fd: fd, open: err == nil}
	return f, f.fail("open", err)
}

func (f *file) fail(op string, err error) error {
	if err == nil {
		return nil
	}
	return &fs.PathError{Op: op, Path: f.path, Err: err}
}

// read fills p, or as much of it as the file has.
func (f *file) read(p []byte, offset int64) (int, error) {
	n, err := uninterrupted(func() (int, error) { return unix.Pread(f.fd, p, offset) })
	return max(0, n), f.fail("read", err)
}

func (f *file) write(p []byte, offset int64) error {
	for len(p) > 0 {
		n, err := uninterrupted(func() (int, error) { return unix.Pwrite(f.fd, p, offset) })
		if err == nil && n == 0 {
			err = io.ErrShortWrite
		}
		if err != nil {
			return f.fail("write", err)
		}
		p, offset = p[n:], offset+int64(n)
	}
	return nil
}

func (f *file) truncate(size int64) error {
	_, err := uninterrupted(func() (int, error) { return 0, unix.Ftruncate(f.fd, size) })
	return f.fail("truncate", err)
}

// stat returns the file's size, and whether it is still the one at its path.
func (f *file) stat() (size int64, inPlace bool) {
	var mine, named unix.Stat_t
	inPlace = unix.Fstat(f.fd, &mine) == nil && unix.Stat(f.path, &named) == nil &&
		mine.Dev == named.Dev && mine.Ino == named.Ino
	return mine.Size, inPlace
}

func (f *file) tryLock() (bool, error) {
	_, err := uninterrupted(func() (int, error) { return 0, unix.Flock(f.fd, unix.LOCK_EX|unix.LOCK_NB) })
	if errors.Is(err, unix.EWOULDBLOCK) {
		return false, nil
	}
	return err == nil, f.fail("lock", err)
}

// canQueue says that waitForLock works.
const canQueue = true

func (f *file) waitForLock() error {
	_, err := uninterrupted(func() (int, error) { return 0, unix.Flock(f.fd, unix.LOCK_EX) })
	return f.fail("lock", err)
}

func (f *file) unlock() error { return f.fail("unlock", unix.Flock(f.fd, unix.LOCK_UN)) }

func (f *file) close() {
	if f.open {
		_ = unix.Close(f.fd) // every write has been checked
		f.open = false
	}
}

func ownerOf(info fs.FileInfo) int {
	if stat, ok := info.Sys().(*syscall.Stat_t); ok {
		return int(stat.Uid)
	}
	return os.Geteuid()
}

func isMine(info fs.FileInfo) bool { return ownerOf(info) == os.Geteuid() }

const allWrite, groupWrite = 0o002, 0o020

func othersCanWrite(info fs.FileInfo) bool { return info.Mode()&(allWrite|groupWrite) != 0 }

// isCommunal reports whether a directory is open to all users, or is another's and open
// to a group.
func isCommunal(info fs.FileInfo) bool {
	return info.Mode()&allWrite != 0 || info.Mode()&groupWrite != 0 && !isMine(info)
}

func checkPrivate(dir string, info fs.FileInfo) error {
	switch {
	case !isMine(info):
		return unusable(fmt.Errorf("%q is not owned by user %d", dir, os.Geteuid()))
	case isCommunal(info):
		return unusable(fmt.Errorf("%q is writable by all, and should have mode 700", dir))
	}
	return nil
}

// denialLasts reports whether a denied operation will be denied again. Here it always will.
func denialLasts(error) bool { return true }

func canWrite(dir string) error {
	// Root has access to directories that the kernel makes up, such as /proc, all the same.
	if info, err := os.Stat(dir); err == nil && info.Mode()&0o222 == 0 && info.Size() == 0 {
		return syscall.EROFS
	}
	return unix.Access(dir, unix.W_OK|unix.X_OK)
}
