// Package child runs a program as if the user had started it: with this process's
// terminal and signals, and with an exit that this process can make its own.
package child

import (
	"bytes"
	"context"
	"errors"
	"io/fs"
	"os"
	"os/exec"
	"os/signal"
	"runtime"
	"syscall"
)

// The exit codes of a shell, for a program that has none of its own.
const (
	cannotRun = 126
	notFound  = 127
)

const shell = "/bin/sh"

// An Exit is how a program ended.
type Exit struct {
	Code   int
	Signal os.Signal // that killed it; may be nil
}

// Failed reports whether the program ended by itself with an error.
func (e Exit) Failed() bool { return e.Code != 0 && e.Signal == nil }

// CatchSignals keeps the signals that are meant for a program from ending this process.
func CatchSignals() <-chan os.Signal {
	// A write to a closed standard error then only fails. If SIGPIPE were ignored instead,
	// the program would inherit that.
	signal.Notify(make(chan os.Signal, 1), syscall.SIGPIPE)

	caught := make(chan os.Signal, len(forwarded))
	for _, s := range forwarded {
		if !signal.Ignored(s) { // or the program would not inherit that, as it must under nohup
			signal.Notify(caught, s)
		}
	}
	return caught
}

// Run runs a program to its end, and passes signals on to it. It fails only if the program
// cannot be started. The program stays in this process's group, so job control covers both.
func Run(command, environment []string, signals <-chan os.Signal) (Exit, error) {
	// Linux takes the end of the thread that started a process for its parent's death.
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()

	relay := newRelay()
	defer relay.close()
	early := pending(signals) // even those to the group came too soon for the program

	cmd, err := start(command, environment)
	if errors.Is(err, syscall.ENOEXEC) && isScript(cmd.Path) {
		cmd, err = start(append([]string{shell, cmd.Path}, command[1:]...), environment)
	}
	switch {
	case errors.Is(err, exec.ErrNotFound), errors.Is(err, fs.ErrNotExist):
		return Exit{Code: notFound}, err
	case err != nil:
		return Exit{Code: cannotRun}, err
	}

	defer tieToParent(cmd.Process)()

	ended := make(chan struct{})
	go func() {
		defer close(ended)
		_ = cmd.Wait() // ProcessState tells
	}()
	for missed := early; ; {
		for _, s := range missed {
			_ = cmd.Process.Signal(s) // it may just have ended
		}
		select {
		case <-ended:
			return exitOf(cmd.ProcessState), nil
		case s := <-signals:
			missed = relay.missedBy(cmd.Process, s, signals)
		}
	}
}

func start(command, environment []string) (*exec.Cmd, error) {
	cmd := exec.CommandContext(context.Background(), command[0], command[1:]...)
	if errors.Is(cmd.Err, exec.ErrDot) && runtime.GOOS != "windows" {
		cmd.Err = nil // a shell follows a relative entry of PATH, such as node_modules/.bin
	}
	cmd.Env, cmd.SysProcAttr = environment, diesWithParent()
	cmd.Stdin, cmd.Stdout, cmd.Stderr = os.Stdin, os.Stdout, os.Stderr
	return cmd, cmd.Start()
}

// isScript reports whether a file's first line is text. A shell runs such a file even
// without a "#!".
func isScript(path string) bool {
	f, err := os.Open(path)
	if err != nil {
		return false
	}
	defer f.Close()
	var head [80]byte
	n, _ := f.Read(head[:]) // an empty file is a script
	line, _, _ := bytes.Cut(head[:n], []byte("\n"))
	return !bytes.Contains(line, []byte{0})
}

// pending returns the signals that a channel holds now.
func pending(signals <-chan os.Signal) (all []os.Signal) {
	for range len(signals) {
		all = append(all, <-signals)
	}
	return all
}
