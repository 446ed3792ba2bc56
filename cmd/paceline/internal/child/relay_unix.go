//go:build unix

package child

import (
	"context"
	"io"
	"os"
	"os/exec"
	"slices"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

const (
	// settleFor is how long a sender gets to reach every process of a group or a service.
	settleFor = 20 * time.Millisecond

	// answerWithin bounds the wait for a witness. One that died longer ago than this
	// died of another signal.
	answerWithin = time.Second
)

// A relay decides which signals to pass on. One that was sent to the whole process group, as by
// a terminal or a supervisor, has reached the program already, and many programs take a second
// one to mean "quit without saving". Nothing in a signal says to whom it was sent, so the relay
// keeps a witness: an idle shell in the same group, which dies only of a signal to the group.
type relay struct {
	witness *witness // nil if there is no shell
	dead    *witness // the last one, until the signal that it died of has come here too
}

func newRelay() *relay { return &relay{witness: newWitness()} }

func (r *relay) close() {
	if r.witness != nil {
		r.witness.close()
	}
}

// missedBy takes a signal and any that follow it at once, and returns those that the program
// has not had.
func (r *relay) missedBy(program *os.Process, first os.Signal, more <-chan os.Signal) []os.Signal {
	time.Sleep(settleFor)
	batch := append([]os.Signal{first}, pending(more)...)
	if group, err := unix.Getpgid(program.Pid); err == nil && group != unix.Getpgrp() {
		return batch // it has made a group of its own
	}
	if r.witness == nil {
		return slices.DeleteFunc(batch, fromTerminal)
	}
	if !r.witness.answers() {
		r.dead, r.witness = r.witness, newWitness()
		r.dead.close()
	}
	if r.dead != nil && slices.ContainsFunc(batch, r.dead.justDiedOf) {
		batch = slices.DeleteFunc(batch, r.dead.justDiedOf)
		r.dead = nil
	}
	return batch
}

// fromTerminal guesses whether a signal is a key's.
func fromTerminal(s os.Signal) bool {
	if s != syscall.SIGINT && s != syscall.SIGQUIT {
		return false
	}
	terminal, err := os.Open("/dev/tty")
	if err != nil {
		return false
	}
	defer terminal.Close()
	foreground, err := unix.IoctlGetInt(int(terminal.Fd()), unix.TIOCGPGRP)
	return err == nil && foreground == unix.Getpgrp()
}

// witnessScript echoes each line, and ends with its input. The trap spares it a core dump.
const witnessScript = `trap 'exit 131' QUIT; while read -r line; do echo; done`

type witness struct {
	cmd *exec.Cmd
	in  io.Writer
	out *os.File

	ended   chan struct{}
	endedAt time.Time
}

// newWitness returns nil if none can be started.
func newWitness() *witness {
	out, echo, err := os.Pipe()
	if err != nil {
		return nil
	}
	defer echo.Close()
	w := &witness{cmd: exec.CommandContext(context.Background(), shell, "-c", witnessScript), out: out, ended: make(chan struct{})}
	w.cmd.Env, w.cmd.Stdout = []string{}, echo
	w.in, err = w.cmd.StdinPipe()
	if err != nil || w.cmd.Start() != nil {
		out.Close()
		return nil
	}
	go func() {
		defer close(w.ended)
		_ = w.cmd.Wait() // ProcessState tells
		w.endedAt = time.Now()
	}()
	return w
}

// answers reports whether the witness is alive. One that has been sent a signal dies before
// it can answer, however busy the machine is.
func (w *witness) answers() bool {
	_, _ = io.WriteString(w.in, "\n")                       // the read tells
	_ = w.out.SetReadDeadline(time.Now().Add(answerWithin)) // a pipe has deadlines
	_, err := w.out.Read(make([]byte, 1))
	return err == nil
}

func (w *witness) close() {
	_ = w.cmd.Process.Kill() // it may have ended
	<-w.ended
	w.out.Close()
}

// justDiedOf may be called after close.
func (w *witness) justDiedOf(s os.Signal) bool {
	number, _ := s.(syscall.Signal)
	return exitOf(w.cmd.ProcessState).Code == signalled+int(number) && time.Since(w.endedAt) < answerWithin
}
