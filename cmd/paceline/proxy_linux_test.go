package main

import (
	"os/signal"
	"syscall"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestOnlyTheTerminalsOwnHangupStopsTheProxy(t *testing.T) {
	if signal.Ignored(syscall.SIGHUP) {
		t.Skip("under nohup the proxy outlives its terminal")
	}
	useDirectory(t)
	p, term := startInTerminal(t, "proxy", "--listen", "0", "--upstream", "http://127.0.0.1:1")
	term.shown.await(t, "Forwarding")
	require.NoError(t, p.Process.Signal(syscall.SIGHUP))
	p.stderr.await(t, "reloaded")

	require.NoError(t, term.keyboard.Close())
	_, _ = term.tty.WriteString("\n") // to end the read that keeps the keyboard open
	assert.Equal(t, exitOK, p.exitCode())
	assert.Contains(t, p.stderr.String(), "draining")
}
