package filestore

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"slices"
	"time"

	"github.com/gofrs/flock"

	"github.com/paceline-go/paceline/internal/store"
	"github.com/paceline-go/paceline/internal/store/ledger"
)

const (
	// memberOffset leaves out the byte that a lock makes unreadable on Windows.
	memberOffset = 1
	maxMember    = 1 << 20

	// probeTimeout is how long a probe may keep an instance from its own file.
	probeTimeout = time.Second
)

// An instance is a member that joined through this Store. Store.mu guards it.
type instance struct {
	id     store.ID
	member []byte // JSON
	wake   func(store.Key)

	joinUnreported bool // it got its row in a round that then failed

	presence *flock.Flock // the kernel frees it when the process dies
	written  fs.FileInfo  // the file as it was left; nil if member is newer
	listener *listener    // nil if it cannot be woken by other Stores
}

// Join implements [store.Store].
func (s *Store) Join(ctx context.Context, m store.Member, wake func(store.Key)) error {
	member, err := json.Marshal(m)
	if err != nil {
		return fmt.Errorf("describing the instance: %w", err)
	}
	if len(member) > maxMember {
		return fmt.Errorf("the instance's description has %d bytes, over the limit of %d", len(member), maxMember)
	}
	// The lock keeps Prune from a file that is made but not yet held.
	return s.locked(ctx, false, func() error {
		s.mu.Lock()
		defer s.mu.Unlock()
		in, known := s.instances[m.ID]
		if !known {
			in = &instance{id: m.ID}
		}
		in.member, in.wake, in.written = member, wake, nil
		if err := s.establish(ctx, in); err != nil {
			if !known {
				in.withdraw(s.dir)
			}
			return err
		}
		s.instances[m.ID] = in
		return nil
	})
}

// restoreInstances makes good what was deleted or overwritten of their files.
func (s *Store) restoreInstances(ctx context.Context) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, in := range s.instances {
		if err := s.establish(ctx, in); err != nil {
			return err
		}
	}
	return nil
}

// establish gives an instance whatever it lacks of its file and its socket.
func (s *Store) establish(ctx context.Context, in *instance) error {
	path := s.dir.path(numbered(in.id, instanceSuffix))
	found, _ := os.Stat(path)
	if in.presence != nil {
		if held, err := in.presence.Stat(); err != nil || !os.SameFile(held, found) {
			_ = in.presence.Unlock() // nobody can reach that file
			in.presence = nil
			s.repaired.Store(true)
		}
	}
	if in.presence == nil {
		in.written = nil
		if err := in.hold(ctx, path); err != nil {
			return unwritable(err)
		}
	}
	if in.written == nil || in.written.Size() != found.Size() || !in.written.ModTime().Equal(found.ModTime()) {
		if err := in.describe(path); err != nil {
			return unwritable(err)
		}
	}

	lost := in.listener != nil && !in.listener.inPlace()
	if lost {
		in.listener.close()
		s.repaired.Store(true)
	}
	if lost || in.listener == nil {
		in.listener = listen(s.dir, in.id, func(key store.Key) { s.wakeHere(in.id, key) })
	}
	return nil
}

// hold makes the instance's file and locks it.
func (in *instance) hold(ctx context.Context, path string) error {
	if err := os.WriteFile(path, bytes.Repeat([]byte{'\n'}, memberOffset), fileMode); err != nil {
		return err
	}
	presence := flock.New(path, flock.SetFlag(os.O_RDWR))
	// A probe holds the lock for a moment, and that is no reason to fail.
	for start := time.Now(); ; {
		switch ok, err := presence.TryLock(); {
		case err != nil:
			return err
		case ok:
			in.presence = presence
			return nil
		case time.Since(start) > probeTimeout:
			return fmt.Errorf("another process holds %q", path)
		}
		if err := sleep(ctx, shortestNap); err != nil {
			return err
		}
	}
}

// describe writes the member. A reader that comes in between tries again.
func (in *instance) describe(path string) error {
	in.written = nil
	f, err := openFile(path, os.O_RDWR)
	if err != nil {
		return err
	}
	err = errors.Join(f.write(in.member, memberOffset), f.truncate(int64(memberOffset+len(in.member))))
	f.close()
	if err == nil {
		in.written, err = os.Stat(path)
	}
	return err
}

// withdraw ends the instance's signs of life. Files that it fails to remove are
// left to Prune.
func (in *instance) withdraw(dir directory) {
	if in.listener != nil {
		in.listener.close()
	}
	if in.presence != nil {
		_ = in.presence.Unlock()
	}
	removeInstance(dir, in.id)
}

func removeInstance(dir directory, id store.ID) {
	_ = os.Remove(dir.path(numbered(id, socketSuffix)))
	_ = os.Remove(dir.path(numbered(id, instanceSuffix)))
}

// dismiss ends an instance as its death would. It needs no file lock.
func (s *Store) dismiss(id store.ID) {
	s.mu.Lock()
	in := s.instances[id]
	delete(s.instances, id)
	s.mu.Unlock()
	if in == nil {
		return
	}
	in.withdraw(s.dir)
	if in.listener != nil {
		in.listener.wait()
	}
}

func (s *Store) joined() []store.ID {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Collect(maps.Keys(s.instances))
}

// alive reports whether an instance holds its file. A probe takes a shared lock,
// which other probes do not notice.
func (s *Store) alive(id store.ID) bool {
	s.mu.Lock()
	_, here := s.instances[id]
	s.mu.Unlock()
	if here {
		return true
	}
	probe := flock.New(s.dir.path(numbered(id, instanceSuffix)), flock.SetFlag(os.O_RDONLY))
	defer probe.Close()
	free, err := probe.TryRLock()
	// In doubt, as when descriptors run out, the heartbeat timeout decides.
	return !free && !errors.Is(err, fs.ErrNotExist)
}

// survives is alive for the holder of the lock, under which no instance is half joined.
// It removes the files of an instance that is dead.
func (s *Store) survives(id store.ID) bool {
	if s.alive(id) {
		return true
	}
	removeInstance(s.dir, id)
	return false
}

// wake delivers wake-ups. No lock may be held.
func (s *Store) wake(wakes []ledger.Wake) {
	remote := wakes[:0]
	for _, w := range wakes {
		if !s.wakeHere(w.ID, w.Pool) {
			remote = append(remote, w)
		}
	}
	if len(remote) > 0 {
		send(s.dir, remote)
	}
}

// wakeHere wakes an instance if it is one of this Store's.
func (s *Store) wakeHere(id store.ID, key store.Key) (here bool) {
	var wake func(store.Key)
	s.mu.Lock()
	in, here := s.instances[id]
	if here {
		wake = in.wake
	}
	s.mu.Unlock()
	if wake != nil {
		wake(key)
	}
	return here
}
