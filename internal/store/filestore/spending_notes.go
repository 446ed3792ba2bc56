package filestore

import (
	"context"
	"errors"
	"os"
	"time"

	"github.com/paceline-go/paceline/internal/store"
)

const (
	notesName = "notes" // a folder in that of spending
	noteMagic = "PLno"
)

func (sd *spendingDir) notes() directory { return directory(sd.dir.path(notesName)) }

// PutNote implements [store.Spending].
func (s *Store) PutNote(ctx context.Context, key store.NoteKey, note []byte) error {
	sd := &s.spending
	return sd.locked(ctx, func() error {
		if err := os.MkdirAll(string(sd.notes()), dirMode); err != nil {
			return unwritable(err)
		}
		r := record{file: file{path: sd.notes().path(numbered(key, ""))}, magic: noteMagic}
		defer r.close()
		return describeWrite(r.save(append(make([]byte, headerSize), note...)))
	})
}

// Note implements [store.Spending]. It takes the lock only to delete a note that exists.
func (s *Store) Note(ctx context.Context, key store.NoteKey, take bool) ([]byte, error) {
	sd := &s.spending
	if sd.dir == "" {
		return nil, nil
	}
	name, reader := numbered(key, ""), viewer{dir: sd.notes()}
	note, err := reader.record(ctx, name, noteMagic)
	if err == nil && take {
		err = sd.locked(ctx, func() error { return os.Remove(reader.dir.path(name)) })
	}
	switch {
	case absent(err):
		return nil, nil
	case err != nil:
		return nil, err
	}
	return note, nil
}

// DeleteNotes implements [store.Spending].
func (s *Store) DeleteNotes(ctx context.Context, before time.Time) error {
	if s.spending.dir == "" {
		return nil
	}
	dir := s.spending.notes()
	entries, err := dir.list()
	for _, entry := range entries {
		if ctx.Err() != nil {
			return ctx.Err()
		}
		if info, statErr := entry.Info(); statErr == nil && info.ModTime().Before(before) {
			err = errors.Join(err, unlessMissing(os.Remove(dir.path(entry.Name()))))
		}
	}
	return err
}
