//go:build unix

package main

import (
	"flag"
	"io"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/paceline-go/paceline/resolver"
)

func TestForwardOptions(t *testing.T) {
	parse := func(line string) (o forwardOptions, _ error) {
		flags := flag.NewFlagSet("", flag.ContinueOnError)
		flags.SetOutput(io.Discard)
		o.define(flags)
		err := flags.Parse(strings.Fields(line))
		return o, err
	}
	for line, want := range map[string]forwardOptions{
		"--attempt-timeout 2m --stall-timeout 0 --body-memory 64MiB": {attemptTimeout: 2 * time.Minute, bodyMemory: 64 << 20},
		"--body-memory 2g --reserve 20%":                             {bodyMemory: 2 << 30, reserve: 0.2},
		"--reserve 0":                                                {reserve: resolver.None},
	} {
		got, err := parse(line)
		assert.NoError(t, err, line)
		assert.Equal(t, want, got, line)
	}
	for line, want := range map[string]string{
		"--attempt-timeout 30": "such as 90s", "--stall-timeout -1s": "such as 90s",
		"--body-memory 256": "such as 256MB", "--body-memory 0MB": "such as 256MB", "--reserve 20": "such as 20%",
	} {
		_, err := parse(line)
		assert.ErrorContains(t, err, want, line)
	}
}

func TestProxysTimeouts(t *testing.T) {
	useDirectory(t)
	stalling := newGate()
	var attempts atomic.Int32
	_, url := startProxy(t, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if attempts.Add(1) > 1 {
			stalling.ServeHTTP(w, r)
			return
		}
		_, _ = io.Copy(io.Discard, r.Body)
		<-r.Context().Done()
	}), "--attempt-timeout", "500ms", "--stall-timeout", "500ms")
	assert.Contains(t, (<-begin(t, url)).body, "unexpected EOF", "the first attempt is retried, and the second is cut off")
	assert.GreaterOrEqual(t, attempts.Load(), int32(2))
}
