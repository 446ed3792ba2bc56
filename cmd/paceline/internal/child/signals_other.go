//go:build !unix

package child

import "os"

var forwarded = []os.Signal{os.Interrupt}

// A relay here passes nothing on, since a console gives Ctrl-C to all of its processes.
type relay struct{}

func newRelay() relay { return relay{} }

func (relay) missedBy(*os.Process, os.Signal, <-chan os.Signal) []os.Signal { return nil }

func (relay) close() {}

func exitOf(state *os.ProcessState) Exit { return Exit{Code: state.ExitCode()} }

// Raise does nothing, since a program here ends with a code alone.
func (Exit) Raise() {}
