//go:build !windows

package child

import "os"

func tieToParent(*os.Process) (release func()) { return func() {} }
