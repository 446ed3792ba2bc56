package batch

import (
	"fmt"
	"os"
	"runtime"

	"github.com/gofrs/flock"
)

// lock keeps other runs from writing an output. The system releases it if the process dies.
//
// It locks a file beside the output, since the output may be replaced, and since Windows
// would keep readers out of a locked file.
func lock(output string) (unlock func(), _ error) {
	path := output + ".lock"
	for range 3 {
		held := flock.New(path)
		locked, err := held.TryLock()
		if err != nil {
			return nil, fmt.Errorf("locking %s: %w", output, err)
		}
		if !locked {
			break
		}
		if isAt(held, path) {
			return func() { release(held, path) }, nil
		}
		_ = held.Unlock() // a run that was ending has removed this file, so it guards nothing
	}
	return nil, fmt.Errorf("another paceline batch is writing %s; wait for it, or name another output", output)
}

func isAt(held *flock.Flock, path string) bool {
	opened, err := held.Stat()
	if err != nil {
		return false
	}
	named, err := os.Stat(path)
	return err == nil && os.SameFile(opened, named)
}

// release unlocks and removes the file. One that is left behind does no harm.
func release(held *flock.Flock, path string) {
	if runtime.GOOS == "windows" { // which removes a file only while nobody has it open
		_ = held.Unlock()
		_ = os.Remove(path)
		return
	}
	_ = os.Remove(path)
	_ = held.Unlock()
}
