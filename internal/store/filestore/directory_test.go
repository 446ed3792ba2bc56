//go:build linux || darwin

package filestore

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/paceline-go/paceline/internal/rig/testproc"
	"github.com/paceline-go/paceline/internal/store"
	"github.com/paceline-go/paceline/internal/store/ledger"
)

const nobody = 65534

func TestStateIsPrivate(t *testing.T) {
	c, _ := withTasks(t)
	files := names(t, c.String())
	require.Len(t, files, 7)
	for _, name := range append(files, ".") {
		info, err := os.Stat(c.dir.path(name))
		require.NoError(t, err)
		assert.Zero(t, info.Mode().Perm()&0o077, name)
	}
}

func TestCommunalDirectoryGetsAPrivateFolder(t *testing.T) {
	for name, share := range map[string]func(dir string) error{
		"open to all": func(dir string) error { return os.Chmod(dir, 0o777) },
		"another's, and open to a group": func(dir string) error {
			return errors.Join(os.Chmod(dir, 0o770), os.Chown(dir, nobody, os.Getegid()))
		},
	} {
		t.Run(name, func(t *testing.T) {
			dir := t.TempDir()
			if err := share(dir); err != nil {
				t.Skip("only root can give a directory away:", err)
			}
			a, _ := pair(t, dir)
			assert.Equal(t, []string{privateName}, names(t, dir))
			info, err := os.Stat(a.String())
			require.NoError(t, err)
			assert.EqualValues(t, dirMode, info.Mode().Perm())
		})
	}
}

func TestUnusableDirectoryIsRefused(t *testing.T) {
	// Each case makes the private folder of a communal directory.
	for cause, spoil := range map[string]func(path string) error{
		"writable by all": func(path string) error { return errors.Join(os.Mkdir(path, dirMode), os.Chmod(path, 0o777)) },
		"owned by user":   func(path string) error { return errors.Join(os.Mkdir(path, dirMode), os.Chown(path, nobody, nobody)) },
		"not a directory": func(path string) error { return os.Symlink(t.TempDir(), path) },
	} {
		t.Run(cause, func(t *testing.T) {
			dir, ctx := t.TempDir(), t.Context()
			require.NoError(t, os.Chmod(dir, 0o777))
			if err := spoil(filepath.Join(dir, privateName)); err != nil {
				t.Skip("only root can give a directory away:", err)
			}
			s := open(t, Config{Dir: dir})
			_, snapshotErr := s.Snapshot(ctx, everyPool)
			_, _, latestErr := s.Latest(ctx, gpt)
			_, backlogErr := s.Backlog(ctx)
			for _, err := range []error{
				s.Join(ctx, store.Member{ID: 1}, nil), newClient(s, 1).try(t, 0, 1), s.Prune(ctx),
				s.Publish(ctx, 1, numberedTasks(0, 1, 1)), snapshotErr, latestErr, backlogErr,
			} {
				assert.ErrorIs(t, err, store.ErrUnusable)
				assert.ErrorContains(t, err, cause)
				assert.ErrorContains(t, err, "PI_COORDINATOR_PATH")
			}
			assert.Empty(t, names(t, s.String()))
		})
	}
}

func TestNoPlaceForADirectory(t *testing.T) {
	file := filepath.Join(t.TempDir(), "file")
	require.NoError(t, os.WriteFile(file, nil, fileMode))
	for _, dir := range []string{"", file, filepath.Join(file, "state")} {
		assert.ErrorIs(t, open(t, Config{Dir: dir}).Join(t.Context(), store.Member{ID: 1}, nil), store.ErrUnusable, dir)
	}
}

// readOnly joins a directory in which it cannot write, and again once it can.
func readOnly(parent *testproc.Child) error {
	dir := os.Getenv(dirVariable)
	if os.Geteuid() == 0 { // root can write anywhere
		if err := errors.Join(os.Chown(dir, nobody, nobody), syscall.Setuid(nobody)); err != nil {
			parent.Sendf("skip: %v", err)
			parent.ReadLine()
		}
	}
	s := New(Config{Dir: dir})
	for _, mode := range []fs.FileMode{0o500, dirMode} {
		if err := os.Chmod(dir, mode); err != nil {
			parent.Sendf("skip: %v", err)
			parent.ReadLine()
		}
		parent.Send(fmt.Sprint(s.Join(background, store.Member{ID: 1}, nil)))
	}
	return nil
}

func TestReadOnlyDirectory(t *testing.T) {
	dir := t.TempDir()
	require.NoError(t, os.Chmod(filepath.Dir(dir), 0o711))
	p := testproc.Start(t, "read-only", dirVariable+"="+dir)
	refusal := p.ReadLine()
	if strings.HasPrefix(refusal, "skip") {
		t.Skip("root cannot hand the temporary directory to an ordinary user here:", refusal)
	}
	assert.Contains(t, refusal, store.ErrUnusable.Error())
	assert.Contains(t, refusal, "permission denied")
	assert.Contains(t, refusal, "PI_COORDINATOR_PATH")
	p.Expect("<nil>")
}

// fullDisk reports the outcome of writes under a limit on the size of files.
func fullDisk(c child) error {
	var limit syscall.Rlimit
	if err := syscall.Getrlimit(syscall.RLIMIT_FSIZE, &limit); err != nil {
		return err
	}
	for _, size := range []uint64{0, 3 * pageSize, limit.Cur} {
		c.ReadLine()
		if err := syscall.Setrlimit(syscall.RLIMIT_FSIZE, &syscall.Rlimit{Cur: size, Max: limit.Max}); err != nil {
			return err
		}
		c.step.Version, c.step.NewVersion, c.step.State = 1, 2, make([]byte, 10*pageSize)
		for _, err := range []error{
			c.ask(0),
			c.Publish(background, 1, numberedTasks(5, 10, pageSize)),
			c.Join(background, store.Member{ID: 3, Label: strings.Repeat("x", 10*pageSize)}, nil),
		} {
			c.Sendf("%t %t", err == nil, errors.Is(err, syscall.EFBIG) && !errors.Is(err, store.ErrUnusable))
		}
	}
	c.ReadLine()
	return nil
}

func TestFullDiskLosesNothing(t *testing.T) {
	c, _ := withTasks(t)
	c.learn(t, []byte("kept"))
	p := spawn(t, "full disk", c.String(), 2)
	files := names(t, c.String())
	for range 2 {
		p.Send("write")
		for range 3 {
			p.Expect("false true")
		}
		result := c.sync(t, 0, 0)
		assert.False(t, result.Repaired)
		assert.False(t, result.Stale)
		assert.Equal(t, 5, backlog(t, c.Store)[1].Pending)
		assert.Equal(t, files, names(t, c.String()))
	}

	p.Send("write")
	for range 3 {
		p.Expect("true false")
	}
	assert.Len(t, c.sync(t, 0, 0).State, 10*pageSize)
	assert.Len(t, drain(t, c.Store), 15)
}

// pair returns two instances, in Stores of their own, of which the first has the
// slot and the second waits for it. Their wall clock stands still.
func pair(t *testing.T, dir string) (a, b *client) {
	t.Helper()
	config := Config{Dir: dir, Now: frozen()}
	a, b = join(t, open(t, config), 1), join(t, open(t, config), 2)
	require.Equal(t, 1, a.sync(t, 0, 1).Granted)
	require.Equal(t, store.PoolFull, b.sync(t, 0, 1).Obstacle)
	return a, b
}

func TestVeryLongPath(t *testing.T) {
	a, b := pair(t, filepath.Join(t.TempDir(), strings.Repeat(strings.Repeat("long ", 40)+"/", 4)))
	wait := b.result.Wait
	a.sync(t, 0, 0)
	assert.Equal(t, ledger.SweepEvery, wait)
	assert.Equal(t, gpt.Key(), b.awaitWake(t))
	assert.Equal(t, 1, b.sync(t, 0, 1).Granted)
}

// This is how systems without /proc reach a socket with a long path.
func TestALinkShortensALongPath(t *testing.T) {
	_, b := pair(t, filepath.Join(t.TempDir(), strings.Repeat("long ", 40)))
	short, release := byLink(b.dir)
	require.LessOrEqual(t, len(short.path(numbered(store.ID(2), socketSuffix))), maxSocketPath)
	send(short, []ledger.Wake{{ID: 2, Pool: 7}})
	assert.EqualValues(t, 7, b.awaitWake(t))

	release()
	_, err := os.Lstat(string(short))
	assert.ErrorIs(t, err, fs.ErrNotExist)
}

func TestWarningNamesOtherUsers(t *testing.T) {
	for name, mode := range map[string]fs.FileMode{"open to all": 0o777, "mine, and open to a group": 0o770} {
		t.Run(name, func(t *testing.T) {
			dir := t.TempDir()
			require.NoError(t, os.Chmod(dir, mode))
			a, _ := pair(t, dir)
			require.NoError(t, os.Mkdir(filepath.Join(dir, "paceline-backup"), dirMode))
			require.NoError(t, a.Warning())

			require.NoError(t, os.Mkdir(filepath.Join(dir, "paceline-54321"), dirMode))
			assert.ErrorContains(t, a.Warning(), "the state of user 54321,")
		})
	}
	t.Run("another's, and open to a group", func(t *testing.T) {
		dir := t.TempDir()
		pair(t, dir)
		if err := errors.Join(os.Chmod(dir, 0o770), os.Chown(dir, nobody, -1), os.Chown(filepath.Join(dir, lockName), nobody, -1)); err != nil {
			t.Skip("only root can give a directory away:", err)
		}
		assert.ErrorContains(t, open(t, Config{Dir: dir}).Warning(), "the state of user 65534,")
	})
}

func TestInstanceWithoutSocketPolls(t *testing.T) {
	dir := stateDir(t)
	require.NoError(t, os.MkdirAll(filepath.Join(dir, "0000000000000002.sock", "in the way"), dirMode))
	_, b := pair(t, dir)
	assert.Equal(t, unwakeablePoll, b.result.Wait)
}

func TestReceiverThatNeverReadsSilencesNoOther(t *testing.T) {
	a, b := pair(t, stateDir(t))
	stuck := make(chan struct{})
	defer close(stuck)
	require.NoError(t, b.Join(t.Context(), store.Member{ID: 3}, func(store.Key) { <-stuck }))
	for range 2000 {
		a.Store.wake([]ledger.Wake{{ID: 3}})
	}
	a.sync(t, 0, 0)
	assert.Equal(t, gpt.Key(), b.awaitWake(t))
	assert.NoError(t, b.Leave(t.Context(), 3))
}

func TestFleetConvergesAfterDeletion(t *testing.T) {
	for _, name := range []string{"", lockName, fleetName, poolName, "0000000000000002.instance", "0000000000000002.sock"} {
		t.Run("state/"+name, func(t *testing.T) {
			t.Parallel()
			dir := stateDir(t)
			a, b := pair(t, dir)
			files := names(t, dir)
			require.NoError(t, os.RemoveAll(filepath.Join(dir, name)))
			time.Sleep(checkEvery)

			a.sync(t, 1, 0)
			result := b.sync(t, 0, 1)
			assert.True(t, result.Repaired)
			assert.Equal(t, store.PoolFull, result.Obstacle)
			assert.Equal(t, files, names(t, dir))
			assert.Len(t, snapshot(t, open(t, Config{Dir: dir})).Members, 2)

			time.Sleep(checkEvery)
			assert.False(t, a.sync(t, 0, 0).Repaired)
			assert.Equal(t, gpt.Key(), b.awaitWake(t))
			result = b.sync(t, 0, 1)
			assert.False(t, result.Repaired)
			assert.Equal(t, 1, result.Granted)
		})
	}
}

func TestDeletionBetweenChecksFailsNoStep(t *testing.T) {
	c := join(t, open(t, Config{Dir: stateDir(t)}), 1)
	require.NoError(t, os.RemoveAll(c.String()))
	result := c.sync(t, 0, 1)
	assert.Equal(t, 1, result.Granted)
	assert.True(t, result.Repaired)
	assert.Len(t, snapshot(t, open(t, Config{Dir: c.String()})).Fleet.Rows, 1)
}

func TestCloseFreesEveryDescriptor(t *testing.T) {
	use := func() (open int) {
		c, _ := withTasks(t)
		drain(t, c.Store)
		backlog(t, c.Store)
		snapshot(t, c.Store)
		c.Store.wake([]ledger.Wake{{ID: 9}})
		require.NoError(t, c.Close())
		dir, err := os.Open("/dev/fd")
		require.NoError(t, err)
		defer dir.Close()
		all, err := dir.Readdirnames(0)
		require.NoError(t, err)
		return len(all)
	}
	before := use() // which starts the runtime's poller
	assert.LessOrEqual(t, use(), before)
}
