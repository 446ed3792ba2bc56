package demo

import (
	"bufio"
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strings"

	"github.com/paceline-go/paceline/internal/env"
)

// A process is the parent's side of a worker.
type process struct {
	job   job
	state string
}

// run starts the worker, calls ready, lets it begin once start is closed, and counts
// its calls on a board. The worker is gone by the time that run returns.
func (p process) run(ctx context.Context, ready func(), start <-chan struct{}, b *board) error {
	defer ready()
	program, err := os.Executable()
	if err != nil {
		return err
	}
	job, err := json.Marshal(p.job)
	if err != nil {
		return err
	}
	var complaints bytes.Buffer
	cmd := exec.CommandContext(ctx, program, WorkerCommand, string(job))
	cmd.Env, cmd.Stderr = p.environment(), &complaints
	in, err := cmd.StdinPipe()
	if err != nil {
		return err
	}
	out, err := cmd.StdoutPipe()
	if err != nil {
		return err
	}
	if err := cmd.Start(); err != nil {
		return err
	}

	left := p.job.Calls
	for lines := bufio.NewScanner(out); lines.Scan(); {
		switch lines.Text() {
		case saysReady:
			ready()
			<-start
			fmt.Fprintln(in) // if the worker has died, Wait tells
		case saysDone:
			b.add(p.job.Process, Tally{Done: 1})
			left--
		case saysLost:
			b.add(p.job.Process, Tally{Lost: 1})
			left--
		}
	}
	if err = cmd.Wait(); left == 0 {
		return nil
	}
	return errors.Join(fmt.Errorf("ended with %d calls to go: %s", left, bytes.TrimSpace(complaints.Bytes())), err)
}

// environment keeps the user's settings and state out of the demo.
func (p process) environment() []string {
	vars := slices.DeleteFunc(os.Environ(), func(v string) bool { return strings.HasPrefix(strings.ToUpper(v), "PI_") })
	return append(vars, env.CoordinatorPath+"="+p.state)
}
