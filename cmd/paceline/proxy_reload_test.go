//go:build unix

package main

import (
	"net/http"
	"os"
	"path/filepath"
	"syscall"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/paceline-go/paceline/cmd/paceline/internal/proxy"
)

func TestProxyReloadsItsLimitsFile(t *testing.T) {
	useDirectory(t)
	t.Setenv("PI_LIMIT_MAX_TOTAL_LLM", "1")
	file := filepath.Join(t.TempDir(), "limits.json")
	t.Setenv("PI_PROVIDER_LIMITS_FILE", file)
	require.NoError(t, os.WriteFile(file, []byte("{}"), 0o600))
	upstream := newGate()
	p, url := startProxy(t, upstream)
	reload := func(text, want string) {
		require.NoError(t, os.WriteFile(file, []byte(text), 0o600))
		require.NoError(t, p.Process.Signal(syscall.SIGHUP))
		p.stderr.await(t, want)
	}
	flying := begin(t, url)
	upstream.next(t)
	queued := begin(t, url)
	awaitWaiting(t, 1)
	assert.Contains(t, (<-begin(t, url, proxy.BudgetHeader, "new")).body, "bad_budget")

	reload(`{"budgets": {"new": {"tokens": "1m"}}}`, "reloaded the limits file")
	later := begin(t, url, proxy.BudgetHeader, "new")
	awaitWaiting(t, 2) // the old calls still count
	reload(`{"budgets": {"new": {"tokens": "some"}}}`, "line 1, column 32")
	reload(`{"routes": [{"url": "http://a.test", "targets": [{"url": "http://b.test", "keyEnv": "PATH"}]}]}`, "set PI_PROXY_SECRET")

	close(upstream.finish)
	for _, call := range []<-chan reply{flying, queued, later} {
		assert.Contains(t, (<-call).body, "[DONE]")
	}
	assert.Equal(t, http.StatusOK, (<-begin(t, url, proxy.BudgetHeader, "new")).status)
	require.Eventually(t, func() bool {
		return len(decoded[struct{ Instances []struct{} }](t, "instances").Instances) == 1
	}, patience, tick, "the old Resolver is closed")
	require.NoError(t, p.Process.Signal(syscall.SIGTERM))
	assert.Equal(t, exitOK, p.exitCode(), &p.stderr)
}
