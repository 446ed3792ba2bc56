//go:build unix

package screen

import "golang.org/x/sys/unix"

// InBackground reports whether another job has the terminal now. A Redraw would then erase
// that job's lines. The Screen must be Live.
func (s *Screen) InBackground() bool {
	foreground, err := unix.IoctlGetInt(s.fd, unix.TIOCGPGRP)
	own, _ := unix.Getpgid(0) // it fails only for another process
	return err == nil && foreground != own
}
