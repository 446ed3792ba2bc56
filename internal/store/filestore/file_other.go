//go:build !(darwin || dragonfly || freebsd || linux || netbsd || openbsd)

package filestore

import (
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/gofrs/flock"
)

// A file is an open file, or a closed one that remembers its path.
type file struct {
	path   string
	handle *os.File
	lock   *flock.Flock
	open   bool
}

func openFile(path string, flag int) (file, error) {
	handle, err := os.OpenFile(path, flag, fileMode)
	return file{path: path, handle: handle, open: err == nil}, err
}

// read fills p, or as much of it as the file has.
func (f *file) read(p []byte, offset int64) (int, error) {
	n, err := f.handle.ReadAt(p, offset)
	if errors.Is(err, io.EOF) {
		err = nil
	}
	return n, err
}

func (f *file) write(p []byte, offset int64) error {
	_, err := f.handle.WriteAt(p, offset)
	return err
}

func (f *file) truncate(size int64) error { return f.handle.Truncate(size) }

// stat returns the file's size, and whether it is still the one at its path.
func (f *file) stat() (size int64, inPlace bool) {
	mine, err := f.handle.Stat()
	if err != nil {
		return 0, false
	}
	named, err := os.Stat(f.path)
	return mine.Size(), err == nil && os.SameFile(mine, named)
}

func (f *file) tryLock() (bool, error) {
	if f.lock == nil {
		f.lock = flock.New(f.path)
	}
	return f.lock.TryLock()
}

// canQueue is false, so waiters only poll.
const canQueue = false

func (f *file) waitForLock() error { return errors.ErrUnsupported }

func (f *file) unlock() error { return f.lock.Unlock() }

func (f *file) close() {
	if f.open {
		_ = f.handle.Close() // every write has been checked
		f.open = false
	}
}

// These have no Unix owner or mode to go by.

func ownerOf(fs.FileInfo) int                { return os.Geteuid() }
func othersCanWrite(fs.FileInfo) bool        { return false }
func isCommunal(fs.FileInfo) bool            { return false }
func checkPrivate(string, fs.FileInfo) error { return nil }

// canWrite cannot tell from permissions here, only whether there is such a directory.
func canWrite(dir string) error {
	info, err := os.Stat(dir)
	if err == nil && !info.IsDir() {
		return errors.New("not a directory")
	}
	return err
}

// denialLasts reports whether a denied operation will be denied again. Windows also denies
// access to a file that a reader or a virus scanner has open for a moment, so this tests
// whether the file's directory takes a new one.
func denialLasts(denial error) bool {
	var path string
	if e, ok := errors.AsType[*fs.PathError](denial); ok {
		path = e.Path
	} else if e, ok := errors.AsType[*os.LinkError](denial); ok {
		path = e.New
	} else {
		return false
	}
	probe, err := os.CreateTemp(filepath.Dir(path), "probe-*"+draftSuffix)
	if err == nil {
		_ = probe.Close()
		_ = os.Remove(probe.Name())
	}
	return errors.Is(err, fs.ErrPermission)
}
