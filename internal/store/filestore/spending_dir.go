package filestore

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"sync"
	"time"

	"github.com/paceline-go/paceline/internal/store"
)

const (
	spendingName     = "spending"
	spendingLockName = "spending.lock"

	budgetMagic = "PLbu"
	usageMagic  = "PLus"

	// syncAfter is how much spending a power cut can lose.
	syncAfter = time.Second

	// syncsAtOnce is how many files one request syncs side by side.
	syncsAtOnce = 32
)

// A spendingDir is the folder of the records of budgets and usage. It has a lock of its own,
// so that trouble with it holds up no call that has no budget.
type spendingDir struct {
	dir    directory
	lock   *lock // guards the files, and buffer
	buffer []byte

	mu       sync.Mutex
	unsynced map[string]struct{} // paths
	timer    *time.Timer         // set while there are any
}

func (sd *spendingDir) init(dir directory, timeout time.Duration) {
	const trust = 0 // check the lock file at each use, since one that was deleted excludes nobody
	sd.lock = newLock(dir, spendingLockName, timeout, trust)
	if dir != "" {
		sd.dir = directory(dir.path(spendingName))
	}
}

func (sd *spendingDir) locked(ctx context.Context, do func() error) error {
	if _, err := sd.lock.acquire(ctx, false, false); err != nil {
		return err
	}
	defer sd.lock.release()
	return do()
}

// load passes a record's body to decode, unless there is no such record. It leaves no
// file open, since one request may be about thousands.
func (sd *spendingDir) load(name store.RecordName, magic string, decode func([]byte) error) (record, error) {
	r := record{magic: magic}
	var err error
	r.file, err = openFile(sd.dir.path(string(name)), os.O_RDWR)
	if err != nil {
		return r, unlessMissing(err)
	}
	defer r.close()
	body, err := r.load(&sd.buffer)
	if err == nil {
		err = decode(body)
	}
	return r, describeDamage(r.path, err)
}

// spending is [spendingDir.load] for a reader, which takes no lock.
func (v *viewer) spending(ctx context.Context, name store.RecordName, magic string, decode func([]byte) error) error {
	if v.dir == "" {
		return nil
	}
	body, err := v.record(ctx, string(name), magic)
	if err == nil {
		err = decode(body)
	}
	return describeDamage(v.dir.path(string(name)), unlessMissing(err))
}

func (sd *spendingDir) delete(name store.RecordName) error {
	magic := budgetMagic
	if name.IsUsage() {
		magic = usageMagic
	}
	r, err := sd.load(name, magic, func([]byte) error { return nil })
	if errors.Is(err, store.ErrNewerFormat) {
		return err
	}
	return unlessMissing(os.Remove(r.path))
}

func describeDamage(path string, err error) error {
	if errors.Is(err, errDamaged) {
		return fmt.Errorf("%q: %w", path, store.ErrDamaged)
	}
	return err
}

// saveAll saves each record whose body is not nil. Those that wait for the disk do so side by
// side, since one request may make thousands.
func (sd *spendingDir) saveAll(records []record, bodies [][]byte) error {
	var syncing sync.WaitGroup
	errs, turns := make([]error, len(records)), make(chan struct{}, syncsAtOnce)
	for i, b := range bodies {
		switch r := &records[i]; {
		case b == nil:
		case r.fitsInPlace(b):
			errs[i] = sd.save(r, b)
		default:
			turns <- struct{}{}
			syncing.Go(func() {
				errs[i] = sd.save(r, b)
				<-turns
			})
		}
	}
	syncing.Wait()
	return cmp.Or(errs...)
}

// fitsInPlace reports whether a record can be changed by one write to its first page. Writes
// to several pages may reach the disk in any order, so a power cut could tear them.
func (r *record) fitsInPlace(b []byte) bool { return r.end > 0 && len(b) <= pageSize }

// save replaces the record that was loaded. The new body follows room for the header in b.
func (sd *spendingDir) save(r *record, b []byte) error {
	if !r.fitsInPlace(b) {
		err := sd.replace(r.path, r.magic, b)
		if err == nil || r.end == 0 {
			return describeWrite(err)
		}
		// Windows replaces no file that a reader has open. The write below is still safe from a kill.
	}
	var err error
	r.file, err = openFile(r.path, os.O_RDWR)
	if err == nil {
		err = r.overwrite(b)
	}
	r.close()
	if err == nil && r.magic == budgetMagic { // usage is not worth keeping every user's disk busy
		sd.syncSoon(r.path)
	}
	return describeWrite(err)
}

func describeWrite(err error) error {
	if err == nil {
		return nil
	}
	return unwritable(err)
}

// replace writes a new file, and syncs it before it gets its name. A power cut then leaves
// either it or the old one, whole.
func (sd *spendingDir) replace(path, magic string, b []byte) error {
	err := os.Mkdir(string(sd.dir), dirMode)
	if err != nil && !errors.Is(err, fs.ErrExist) {
		return err
	}
	draft := record{magic: magic}
	draft.file, err = openDraft(path)
	if err != nil {
		return err
	}
	named, err := commitDraft(&draft.file, path, errors.Join(draft.overwrite(b), syncFile(draft.path, os.O_RDWR)))
	named.close()
	sd.syncSoon(string(sd.dir))
	sd.syncSoon(string(sd.lock.dir))
	return err
}

func (sd *spendingDir) syncSoon(path string) {
	sd.mu.Lock()
	defer sd.mu.Unlock()
	if sd.timer == nil {
		sd.unsynced, sd.timer = make(map[string]struct{}), time.AfterFunc(syncAfter, sd.sync)
	}
	sd.unsynced[path] = struct{}{}
}

// sync takes no file lock, so a slow disk holds up no call.
func (sd *spendingDir) sync() {
	sd.mu.Lock()
	paths := sd.unsynced
	if sd.timer != nil {
		sd.timer.Stop()
	}
	sd.unsynced, sd.timer = nil, nil
	sd.mu.Unlock()
	for path := range paths {
		// Unix syncs a folder only if it is opened to read, and Windows a file only if it
		// is opened to write. Should both fail, the kernel writes it back in its own time.
		if syncFile(path, os.O_RDWR) != nil {
			_ = syncFile(path, os.O_RDONLY)
		}
	}
}

func syncFile(path string, flag int) error {
	f, err := os.OpenFile(path, flag, 0)
	if err != nil {
		return err
	}
	return errors.Join(f.Sync(), f.Close())
}

func (sd *spendingDir) close() { sd.lock.close(sd.sync) }
