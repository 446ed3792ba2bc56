package filestore

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"

	"github.com/paceline-go/paceline/internal/store"
)

// The names in the directory. Those with a suffix start with a Key or an ID.
const (
	lockName      = "lock"
	fleetName     = "fleet"
	indexName     = "index"
	tasksName     = "tasks"
	tasksLockName = "tasks.lock"

	poolSuffix     = ".pool"
	instanceSuffix = ".instance"
	socketSuffix   = ".sock"
	draftSuffix    = ".new" // follows the name that the file will have

	privatePrefix = "paceline-" // is followed by a user's ID
)

const (
	dirMode  = 0o700
	fileMode = 0o600

	elsewhere = "set PI_COORDINATOR_PATH to a private, writable directory"
)

var errNoHome = unusable(errors.New("there is no home directory"))

// privateName is that of this user's folder in a directory that others can write to.
var privateName = privatePrefix + strconv.Itoa(os.Geteuid())

// A directory is the absolute path of the state, or empty if there is none.
type directory string

// newDirectory returns the directory at path. If other users can write there, as on a
// container's volume, it returns this user's folder inside it.
func newDirectory(path string) directory {
	if path == "" {
		return ""
	}
	// The process may change its working directory.
	absolute, err := filepath.Abs(path)
	if err == nil {
		path = absolute
	}
	info, err := os.Stat(path)
	if err == nil && info.IsDir() && isCommunal(info) {
		path = filepath.Join(path, privateName)
	}
	return directory(path)
}

func (d directory) path(name string) string { return string(d) + string(filepath.Separator) + name }

// make creates the directory if need be, and checks it.
func (d directory) make() error {
	if d == "" {
		return errNoHome
	}
	if err := os.MkdirAll(string(d), dirMode); err != nil {
		return unusable(err)
	}
	return d.check()
}

// check refuses a directory in which others could plant or replace files.
func (d directory) check() error {
	stat := os.Stat
	if filepath.Base(string(d)) == privateName {
		stat = os.Lstat // another user could have put a link there
	}
	info, err := stat(string(d))
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return err
	case err != nil:
		return unusable(err)
	case !info.IsDir():
		return unusable(fmt.Errorf("%q is not a directory", d))
	}
	return checkPrivate(string(d), info)
}

// Usable reports why instances could not use the directory, as far as that shows without
// writing to it. A read does not tell: it takes a missing directory for an empty one.
func (s *Store) Usable() error {
	if s.dir == "" {
		return errNoHome
	}
	if err := s.dir.check(); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	// The nearest directory that exists must take the files, or the directories for them.
	for dir := string(s.dir); ; dir = filepath.Dir(dir) {
		_, err := os.Lstat(dir)
		if errors.Is(err, fs.ErrNotExist) && dir != filepath.Dir(dir) {
			continue
		}
		if err := canWrite(dir); err != nil {
			return unusable(fmt.Errorf("cannot write in %q: %w", dir, err))
		}
		return nil
	}
}

func unusable(cause error) error {
	return fmt.Errorf("%w: %w: %s", store.ErrUnusable, cause, elsewhere)
}

// unwritable describes a failed write. A cause that may pass, such as a full disk, does
// not make the directory unusable: other instances may still be at work in it.
func unwritable(cause error) error {
	if errors.Is(cause, fs.ErrPermission) && denialLasts(cause) || errors.Is(cause, syscall.EROFS) {
		return unusable(cause)
	}
	return fmt.Errorf("cannot write the shared state: %w: %s", cause, elsewhere)
}

// numbered returns the name of the file for a Key or an ID.
func numbered[N ~uint64](n N, suffix string) string {
	const zeros = "0000000000000000"
	digits := strconv.FormatUint(uint64(n), 16)
	return zeros[len(digits):] + digits + suffix
}

// parseName undoes numbered. The suffix is empty for any other name.
func parseName(name string) (n uint64, suffix string) {
	digits, _, _ := strings.Cut(name, ".")
	n, err := strconv.ParseUint(digits, 16, 64)
	if err != nil || digits != numbered(n, "") {
		return 0, ""
	}
	return n, name[len(digits):]
}
