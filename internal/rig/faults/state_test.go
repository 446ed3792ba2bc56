//go:build unix

package faults

import (
	"encoding/binary"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func edit(change func([]byte) []byte) func(path string) error {
	return func(path string) error {
		data, err := os.ReadFile(path)
		if err != nil {
			return err
		}
		return os.WriteFile(path, change(data), 0o600)
	}
}

// spoil applies harm to the one file of the state that matches a pattern.
func spoil(f *fleet, pattern string, harm func(path string) error) (path string) {
	f.t.Helper()
	paths, err := filepath.Glob(filepath.Join(f.Path, pattern))
	require.NoError(f.t, err)
	require.Len(f.t, paths, 1)
	withLock(f, func() { require.NoError(f.t, harm(paths[0])) })
	return paths[0]
}

func TestDamagedStateIsRebuilt(t *testing.T) {
	t.Parallel()
	truncate := edit(func(b []byte) []byte { return b[:len(b)/2] })
	zero := edit(func(b []byte) []byte { return make([]byte, len(b)) })
	garble := edit(func(b []byte) []byte {
		_, _ = rand.NewChaCha8([32]byte{}).Read(b)
		return b
	})
	for name, c := range map[string]struct {
		pattern string
		harm    func(string) error
	}{
		"fleet truncated": {"fleet", truncate},
		"fleet zeroed":    {"fleet", zero},
		"fleet garbage":   {"fleet", garble},
		"fleet deleted":   {"fleet", os.Remove},
		"pool truncated":  {"*.pool", truncate},
		"pool zeroed":     {"*.pool", zero},
		"pool garbage":    {"*.pool", garble},
		"pool deleted":    {"*.pool", os.Remove},
		// A rename is a deletion that no worker can come in the middle of.
		"all deleted": {".", func(dir string) error { return os.Rename(dir, dir+".gone") }},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			// The heartbeat comes too late to be of any help.
			f := newFleet(t, setup{Total: 4, Pool: 4, Heartbeat: time.Hour, Timeout: 2 * time.Hour})
			a, b := f.start("a"), f.start("b")
			a.take(2)
			b.take(2)
			spoil(f, c.pattern, c.harm)

			// Both only wait for long calls, and yet restate them.
			f.await(func() bool { return len(a.said("warning"))+len(b.said("warning")) > 0 }, func() string { return "a warning" })
			f.awaitStatus(2, 4)
			b.call(2)
			b.await("queued", 2)
			assert.Equal(t, 4, f.llm.Stats().PeakInFlight)

			f.keepsToCap(4, a, b)
			for _, w := range []*worker{a, b} {
				if len(w.said("warning")) > 0 {
					w.warnedOnce("damaged or deleted")
				}
				assert.Empty(t, w.said("lost"))
			}
		})
	}
}

func TestNewerFormatIsNeverOverwritten(t *testing.T) {
	t.Parallel()
	for name, pattern := range map[string]string{"fleet": "fleet", "pool": "*.pool"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			f := newFleet(t, setup{Total: 4})
			first := f.start("first")
			f.keepsToCap(4, first)
			first.order("close")
			var newer []byte
			path := spoil(f, pattern, edit(func(b []byte) []byte {
				binary.LittleEndian.PutUint32(b[4:], 2)
				newer = b
				return b
			}))

			w := f.start("older")
			f.keepsToCap(1, w)
			time.Sleep(2 * aWhile) // several attempts to rejoin
			w.order("close")
			w.warnedOnce("newer release")
			assert.Len(t, w.said("lost"), 1)
			assert.Empty(t, w.said("back"))
			now, err := os.ReadFile(path)
			require.NoError(t, err)
			assert.Equal(t, newer, now)
		})
	}
}

func TestUnusableDirectory(t *testing.T) {
	t.Parallel()
	chmod := func(mode os.FileMode) func(*fleet, *worker) {
		return func(f *fleet, _ *worker) { require.NoError(f.t, os.Chmod(f.Path, mode)) }
	}
	chown := func(user int) func(*fleet, *worker) {
		return func(f *fleet, _ *worker) {
			if err := os.Chown(f.Path, user, -1); err != nil {
				f.t.Skip("only root can give a directory away:", err)
			}
		}
	}
	order := func(line string) func(*fleet, *worker) { return func(_ *fleet, w *worker) { w.order(line) } }

	for name, c := range map[string]struct {
		prepare    func(*fleet)
		harm, mend func(*fleet, *worker)
		cause      string
		passing    bool // so others may still be at work in the directory
	}{
		"no home":        {prepare: func(f *fleet) { f.Path = "" }, cause: "no home directory"},
		"name too long":  {prepare: func(f *fleet) { f.Path += strings.Repeat("/long", 1000) }, cause: "too long"},
		"read-only":      {prepare: dropPrivileges, harm: chmod(0o500), mend: chmod(0o700), cause: "permission denied"},
		"someone else's": {harm: chown(nobody), mend: chown(os.Geteuid()), cause: "owned by user"},
		"full disk":      {harm: order("fill-disk"), mend: order("free-disk"), cause: "file too large", passing: true},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			f := newFleet(t, setup{Total: 3})
			require.NoError(t, os.Mkdir(f.Path, 0o700))
			if c.prepare != nil {
				c.prepare(f)
			}
			lenient := f.start("lenient", "HOME=")
			f.RequireStore = true
			strict := f.start("strict", "HOME=")
			if c.harm != nil {
				c.harm(f, lenient)
				c.harm(f, strict)
			}

			strict.call(2)
			strict.await("refused", 2)
			assert.Contains(t, strict.said("refused")[0], c.cause)
			assert.Zero(t, f.llm.Stats().Accepted)
			if c.passing {
				f.keepsToCap(1, lenient)
			} else {
				f.keepsToCap(3, lenient)
			}

			if c.mend != nil {
				c.mend(f, lenient)
				c.mend(f, strict)
				lenient.await("back", 1)
				strict.await("back", 1)
				f.keepsToCap(3, lenient, strict)
			}
			assert.Len(t, strict.said("refused"), 2)
			for _, w := range []*worker{lenient, strict} {
				w.warnedOnce(c.cause)
				assert.Len(t, w.said("lost"), 1)
			}
		})
	}
}

func TestAVolumeThatAllCanWriteToIsShared(t *testing.T) {
	t.Parallel()
	f := newFleet(t, setup{Total: 3})
	f.RequireStore = true
	require.NoError(t, os.Mkdir(f.Path, 0o700))
	require.NoError(t, os.Chmod(f.Path, 0o777))
	f.keepsToCap(3, f.start("one"), f.start("another"))
}

func TestAnotherUserOnTheVolumeDrawsOneWarning(t *testing.T) {
	t.Parallel()
	f := newFleet(t, setup{Total: 3, Heartbeat: 20 * time.Millisecond})
	require.NoError(t, os.MkdirAll(filepath.Join(f.Path, "paceline-54321"), 0o700))
	require.NoError(t, os.Chmod(f.Path, 0o777))
	w := f.start("w")
	w.take(1)
	time.Sleep(10 * f.Heartbeat)
	w.warnedOnce("user 54321")
}

// dropPrivileges has the workers run as an ordinary user, who owns the directory.
func dropPrivileges(f *fleet) {
	if f.Unprivileged = true; os.Geteuid() != 0 {
		return
	}
	parent := filepath.Dir(f.Path)
	for _, err := range []error{os.Chown(f.Path, nobody, -1), os.Chmod(parent, 0o711), os.Chmod(filepath.Dir(parent), 0o711)} {
		if err != nil {
			f.t.Skip("root cannot hand the directory to an ordinary user here:", err)
		}
	}
}

// The path is far too long for the address of a socket.
func TestLongPathIsShared(t *testing.T) {
	t.Parallel()
	f := newFleet(t, setup{Total: 3, Path: filepath.Join(t.TempDir(), strings.Repeat(strings.Repeat("long ", 40)+"x/", 3))})
	a, b := f.start("a"), f.start("b")
	f.keepsToCap(3, a, b)
	a.untroubled()
	b.untroubled()
}

func TestClockJumpFreesNoSlot(t *testing.T) {
	t.Parallel()
	for _, jump := range []string{"1h", "-1h"} {
		t.Run(jump, func(t *testing.T) {
			t.Parallel()
			f := newFleet(t, setup{Total: 3, Clock: filepath.Join(t.TempDir(), "clock")})
			a, b := f.start("a"), f.start("b")
			a.take(3)
			b.call(2)
			b.await("queued", 2)

			require.NoError(t, os.WriteFile(f.Clock+".new", []byte(jump), 0o600))
			require.NoError(t, os.Rename(f.Clock+".new", f.Clock))
			time.Sleep(aWhile)
			assert.Equal(t, 3, f.llm.Stats().PeakInFlight)
			a.finish(1)
			b.holds(1)

			a.kill()
			a.holds(0)
			b.holds(2)
			f.keepsToCap(3, b)
			b.untroubled()
		})
	}
}
