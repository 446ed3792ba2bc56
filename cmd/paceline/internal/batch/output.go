package batch

import (
	"context"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
)

// An Output is the files that a run writes, under a lock.
type Output struct {
	Earlier Earlier

	Path         string
	FailedPath   string // the requests that failed in this run; there is no file if none did
	OutdatedPath string // the results that have left the output

	unlock            func()
	answers, failures resultFile
}

// OpenOutput locks an output, marks the requests that it answers, and makes it ready for more
// results. It changes nothing if one of the files holds anything but results.
func OpenOutput(ctx context.Context, path string, in *Input) (*Output, error) {
	if _, err := in.checkWritable(path); err != nil {
		return nil, err
	}
	out := &Output{Path: path, FailedPath: sibling(path, "failed"), OutdatedPath: sibling(path, "outdated")}
	out.answers.path, out.failures.path = path, out.FailedPath

	// The file must exist for its links to be followed, so that all its names share one lock.
	if err := out.answers.create(); err != nil {
		return nil, err
	}
	target, err := filepath.EvalSymlinks(path)
	if err != nil {
		return nil, err
	}
	out.unlock, err = lock(target)
	if err != nil {
		return nil, err
	}
	if err := out.prepare(ctx, target, in); err != nil {
		return nil, errors.Join(err, out.Close())
	}
	return out, nil
}

// sibling returns "out.failed.jsonl" for "out.jsonl" and "failed".
func sibling(path, word string) string {
	extension := filepath.Ext(path)
	return strings.TrimSuffix(path, extension) + "." + word + extension
}

func (out *Output) prepare(ctx context.Context, target string, in *Input) (err error) {
	out.Earlier, err = in.Resume(ctx, out.Path)
	if err != nil {
		return err
	}
	_, err = in.readResults(ctx, out.FailedPath, func(_ int, e *entry, matches bool) {
		if matches {
			e.failedBefore = true
		}
	})
	if err != nil {
		return err
	}
	if err := cutEnd(out.Path, out.Earlier.torn); err != nil {
		return err
	}
	if err := out.moveOutdated(ctx, target, in); err != nil {
		return err
	}
	if err := os.Remove(out.FailedPath); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return out.answers.open()
}

// moveOutdated sets results aside rather than delete them, since they were paid for.
func (out *Output) moveOutdated(ctx context.Context, target string, in *Input) error {
	if out.Earlier.Outdated() == 0 {
		return nil
	}
	torn, err := in.readResults(ctx, out.OutdatedPath, func(int, *entry, bool) {})
	if err != nil {
		return err
	}
	if err := cutEnd(out.OutdatedPath, torn); err != nil {
		return err
	}
	return moveLines(target, out.Earlier.outdated, &resultFile{path: out.OutdatedPath})
}

// cutEnd removes the last bytes of a file.
func cutEnd(path string, size int64) error {
	if size == 0 {
		return nil
	}
	info, err := os.Stat(path)
	if err != nil {
		return err
	}
	return os.Truncate(path, info.Size()-size)
}

// Close stores what was written, and releases the lock.
func (out *Output) Close() error {
	defer out.unlock()
	return errors.Join(out.answers.close(), out.failures.close())
}

// A resultFile is appended to a line at a time, and is created by the first. Lines may be
// written by several goroutines.
type resultFile struct {
	path string

	mu       sync.Mutex
	file     *os.File
	unsynced bool
	err      error // the first, after which the file may end in a torn line and takes no more
}

const appendFlags = os.O_RDWR | os.O_CREATE | os.O_APPEND

func (f *resultFile) create() error {
	file, err := os.OpenFile(f.path, appendFlags, 0o666)
	if err != nil {
		return err
	}
	return file.Close()
}

// open opens the file, and ends its last line if that lacks a line break.
func (f *resultFile) open() (err error) {
	f.file, err = os.OpenFile(f.path, appendFlags, 0o666)
	if err != nil {
		return err
	}
	info, err := f.file.Stat()
	if err != nil || info.Size() == 0 {
		return err
	}
	var last [1]byte
	if _, err := f.file.ReadAt(last[:], info.Size()-1); err != nil || last[0] == '\n' {
		return err
	}
	_, err = f.file.WriteString("\n")
	return err
}

func (f *resultFile) write(line []byte) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.err == nil && f.file == nil {
		f.err = f.open()
	}
	if f.err == nil {
		f.unsynced = true
		_, f.err = f.file.Write(line)
	}
	return f.err
}

// sync puts what was written on the disk. Writes go on meanwhile.
func (f *resultFile) sync() error {
	f.mu.Lock()
	file, unsynced := f.file, f.unsynced
	f.unsynced = false
	f.mu.Unlock()
	if !unsynced {
		return nil
	}
	err := file.Sync()
	if errors.Is(err, errors.ErrUnsupported) || errors.Is(err, syscall.EINVAL) {
		return nil // some file systems cannot sync at all
	}
	return err
}

func (f *resultFile) close() error {
	if f.file == nil {
		return nil
	}
	return errors.Join(f.sync(), f.file.Close())
}
