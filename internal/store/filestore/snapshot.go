package filestore

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"io/fs"
	"os"
	"time"

	"github.com/paceline-go/paceline/internal/store"
	"github.com/paceline-go/paceline/internal/store/ledger"
)

// A read without the lock may be torn by a write, which looks like damage. It is
// repeated at once, and then after naps in case the writer was preempted.
const (
	quickRereads = 4
	slowRereads  = 20
	rereadNap    = time.Millisecond
	maxNaps      = 100 // for one viewer, however many files are damaged
)

// A viewer reads files without the lock.
type viewer struct {
	dir    directory
	buffer []byte
	naps   int
}

// reread opens a file, and calls read until that finds no damage.
func (v *viewer) reread(ctx context.Context, name string, read func(file) error) error {
	f, err := openFile(v.dir.path(name), os.O_RDONLY)
	if err != nil {
		return err
	}
	defer f.close()
	return v.retry(ctx, func() error { return read(f) })
}

func (v *viewer) retry(ctx context.Context, read func() error) error {
	for n := 0; ; n++ {
		switch err := read(); {
		case !errors.Is(err, errDamaged):
			return err
		case n < quickRereads:
			continue
		case n == quickRereads+slowRereads || v.naps == maxNaps:
			return err
		}
		v.naps++
		if err := sleep(ctx, rereadNap); err != nil {
			return err
		}
	}
}

// absent reports whether an error means that there is nothing to show.
func absent(err error) bool { return errors.Is(err, fs.ErrNotExist) || errors.Is(err, errDamaged) }

func (v *viewer) record(ctx context.Context, name, magic string) (body []byte, err error) {
	err = v.reread(ctx, name, func(f file) (err error) {
		body, err = (&record{file: f, magic: magic}).load(&v.buffer)
		return err
	})
	return body, err
}

// fleet returns an empty fleet for one that is absent.
func (v *viewer) fleet(ctx context.Context) (store.Fleet, error) {
	var f fleet
	body, err := v.record(ctx, fleetName, fleetMagic)
	if err == nil {
		err = decodeFleet(body, &f)
	}
	if absent(err) {
		return store.Fleet{}, nil
	}
	return f.Fleet, err
}

// pool returns a pool whose State is good until the next read.
func (v *viewer) pool(ctx context.Context, name string) (p store.Pool, err error) {
	body, err := v.record(ctx, name, poolMagic)
	if err == nil {
		err = decodePool(body, &p)
	}
	return p, err
}

func (v *viewer) member(ctx context.Context, name string) (m store.Member, err error) {
	err = v.reread(ctx, name, func(f file) error {
		size, _ := f.stat()
		v.buffer = resize(v.buffer, int(min(size, maxMember)))
		n, err := f.read(v.buffer, memberOffset)
		m = (store.Member{})
		if err == nil && json.Unmarshal(v.buffer[:n], &m) != nil {
			return errDamaged
		}
		return err
	})
	return m, err
}

// list returns the directory's files, and none if it does not exist.
func (d directory) list() ([]os.DirEntry, error) {
	var entries []os.DirEntry
	err := d.check()
	if err == nil {
		entries, err = os.ReadDir(string(d))
	}
	if absent(err) {
		return nil, nil
	}
	return entries, err
}

// Snapshot implements [store.Store]. It takes no lock, so each record is whole
// but they may be of slightly different moments.
func (s *Store) Snapshot(ctx context.Context, keep func(store.Identity) bool) (store.Snapshot, error) {
	return s.snapshot(ctx, s.alive, keep)
}

func (s *Store) snapshot(ctx context.Context, probe func(store.ID) bool, keep func(store.Identity) bool) (store.Snapshot, error) {
	snapshot := store.Snapshot{Members: make(map[store.ID]store.Member)}
	entries, err := s.dir.list()
	if err != nil || len(entries) == 0 {
		return snapshot, err
	}
	v := viewer{dir: s.dir}
	snapshot.Fleet, err = v.fleet(ctx)
	if err != nil {
		return store.Snapshot{}, err
	}
	wall, alive := s.wall(), remember(probe)
	ledger.View(&snapshot.Fleet, wall, alive)

	for _, entry := range entries {
		var err error
		switch n, suffix := parseName(entry.Name()); {
		case suffix == instanceSuffix && alive(store.ID(n)):
			var m store.Member
			m, err = v.member(ctx, entry.Name())
			if err == nil {
				m.ID = store.ID(n)
				snapshot.Members[m.ID] = m
			}
		case suffix == poolSuffix:
			var p store.Pool
			p, err = v.pool(ctx, entry.Name())
			if err == nil && keep(p.Identity) {
				p.State = bytes.Clone(p.State)
				ledger.AdvancePool(&p, &snapshot.Fleet, wall)
				snapshot.Pools = append(snapshot.Pools, p)
			}
		}
		if err != nil && !absent(err) {
			return store.Snapshot{}, err
		}
	}
	return snapshot, nil
}

// remember asks about each instance once.
func remember(ask func(store.ID) bool) func(store.ID) bool {
	answers := make(map[store.ID]bool)
	return func(id store.ID) bool {
		answer, ok := answers[id]
		if !ok {
			answer = ask(id)
			answers[id] = answer
		}
		return answer
	}
}
