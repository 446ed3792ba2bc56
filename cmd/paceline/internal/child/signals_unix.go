//go:build unix

package child

import (
	"os"
	"os/signal"
	"syscall"
	"time"
)

// signalled plus a signal's number is a shell's exit code for a program that it killed.
const signalled = 128

var forwarded = []os.Signal{syscall.SIGINT, syscall.SIGQUIT, syscall.SIGTERM, syscall.SIGHUP, syscall.SIGUSR1, syscall.SIGUSR2}

func exitOf(state *os.ProcessState) Exit {
	if status, ok := state.Sys().(syscall.WaitStatus); ok && status.Signaled() {
		return Exit{signalled + int(status.Signal()), status.Signal()}
	}
	return Exit{Code: state.ExitCode()}
}

// Raise ends this process by the signal that killed the program, if any, since a shell stops
// a script only for a command that died of Ctrl-C. It returns if the Go runtime would
// ignore that signal or answer it with a stack trace.
func (e Exit) Raise() {
	switch s, _ := e.Signal.(syscall.Signal); s {
	case syscall.SIGINT, syscall.SIGTERM, syscall.SIGHUP, syscall.SIGKILL:
		signal.Reset(s)
		if syscall.Kill(os.Getpid(), s) == nil {
			time.Sleep(time.Second) // another thread may be the one to take it
		}
	default:
	}
}
