package main

import (
	"os/exec"
	"syscall"
)

// dieWithParent covers a parent that is killed outright, and so cannot clean up.
func dieWithParent(cmd *exec.Cmd) {
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
}
