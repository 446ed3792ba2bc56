package filestore

import (
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
)

// Warning implements [store.Warner]. It reports other users who keep state at the same path,
// since they probably mean to share their limits and do not.
func (s *Store) Warning() error {
	root := string(s.dir)
	if filepath.Base(root) == privateName {
		root = filepath.Dir(root)
	}
	others := otherUsers(root)
	if len(others) == 0 {
		return nil
	}
	return fmt.Errorf("%q also holds the state of user %s, whose programs share no limits or budgets with those of user %d: "+
		"run them all as one user, or set PI_COORDINATOR_URL to a Redis; or delete that state if it is no longer used",
		root, strings.Join(others, " and user "), os.Geteuid())
}

// otherUsers returns the IDs of up to three other users who have state in a directory.
func otherUsers(root string) (users []string) {
	info, err := os.Stat(root)
	if err != nil || !othersCanWrite(info) {
		return nil
	}
	// The owner of a directory that only a group can write to uses the directory itself.
	if lock, err := os.Lstat(filepath.Join(root, lockName)); err == nil && ownerOf(lock) != os.Geteuid() {
		if _, err := os.Lstat(filepath.Join(root, fleetName)); err == nil {
			users = append(users, strconv.Itoa(ownerOf(lock)))
		}
	}
	entries, _ := os.ReadDir(root) // one that cannot be listed shows nobody
	for _, entry := range entries {
		digits, isPrivate := strings.CutPrefix(entry.Name(), privatePrefix)
		_, err := strconv.ParseUint(digits, 10, 32)
		if isPrivate && err == nil && entry.IsDir() && entry.Name() != privateName && len(users) < 3 {
			users = append(users, digits)
		}
	}
	return users
}
