//go:build unix

package main

import (
	"fmt"
	"io"
	"net/http/httptest"
	"os"
	"os/exec"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/paceline-go/paceline/internal/rig/fakellm"
)

func needNode(t *testing.T) {
	t.Helper()
	_, err := exec.LookPath("node")
	if err == nil {
		_, err = os.Stat("testdata/node/node_modules")
	}
	switch {
	case err != nil && os.Getenv("PACELINE_REQUIRE_NODE") != "":
		t.Fatal("PACELINE_REQUIRE_NODE is set:", err)
	case err != nil:
		t.Skip("this needs Node, and npm ci in testdata/node:", err)
	case testing.Short():
		t.Skip("this runs in real time")
	}
}

// Two programs with each SDK want far more than the quota, in real time. They use 99% of it. A
// machine that pauses for longer than the 4 s in which the quota fills wastes some: the floor
// allows for a pause of 8 s.
func TestFourRunsOfTheNodeSDKsShareOneQuota(t *testing.T) {
	needNode(t)
	useDirectory(t)
	const runs, calls, perSecond, burst = 4, 60, 10, 40

	var mu sync.Mutex
	var accepted []time.Time
	provider := fakellm.New(fakellm.Config{
		Quotas:  []fakellm.Quota{{Limit: 60 * perSecond, Capacity: burst}},
		Latency: 100 * time.Millisecond,
		OnRequest: func(e fakellm.Event) {
			mu.Lock()
			defer mu.Unlock()
			if e.Outcome == fakellm.Accepted {
				accepted = append(accepted, e.Time)
			}
		},
	})
	server := httptest.NewServer(provider)
	defer server.Close()
	useUpstream(t, server.URL)
	t.Setenv("OPENAI_API_KEY", "one-key")
	t.Setenv("ANTHROPIC_API_KEY", "one-key")
	t.Setenv("ANTHROPIC_AUTH_TOKEN", "")

	var programs []*program
	var starts []io.Closer
	for i := range runs {
		p := newProgram(t, "run", "--", "node", "testdata/node/agent.mjs", []string{"openai", "anthropic"}[i%2], fmt.Sprint(calls))
		start, err := p.StdinPipe()
		require.NoError(t, err)
		require.NoError(t, p.Start())
		p.stdout.await(t, "ready")
		programs, starts = append(programs, p), append(starts, start)
	}
	for _, start := range starts {
		require.NoError(t, start.Close())
	}
	for _, p := range programs {
		assert.Equal(t, exitOK, p.exitCode(), &p.stderr)
		assert.Contains(t, p.stdout.String(), fmt.Sprint("answered ", calls))
		assert.Contains(t, p.stderr.String(), fmt.Sprintf("paceline: %d calls, ", calls), "an SDK has had to retry")
		t.Log(&p.stderr)
	}

	mu.Lock()
	defer mu.Unlock()
	require.Len(t, accepted, runs*calls)
	span := accepted[len(accepted)-1].Sub(accepted[0])
	used := float64(len(accepted)) / (burst + perSecond*span.Seconds())
	t.Logf("%.1f%% of the quota over %v, with %d refusals", 100*used, span, provider.Stats().Refused)
	assert.Less(t, provider.Stats().Refused, runs*calls/10)
	assert.Greater(t, used, 0.85)
}
