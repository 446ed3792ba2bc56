//go:build unix

package main

import (
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"github.com/tidwall/gjson"

	"github.com/paceline-go/paceline/cmd/paceline/internal/proxy"
	"github.com/paceline-go/paceline/internal/rig/fakellm"
)

func TestAHeaderSelectsABudgetInsideTheProxysOwn(t *testing.T) {
	useDirectory(t)
	useLimitsFile(t)
	t.Setenv("PI_BUDGET_NAME", "proxy")
	t.Setenv("PI_BUDGET_TOKENS", "160")
	upstream := fakellm.New(fakellm.Config{OutputTokens: 40, OnRequest: func(e fakellm.Event) {
		for name := range e.Request.Header {
			assert.NotContains(t, name, "Paceline")
		}
	}})
	_, url := startProxy(t, upstream)
	call := func(budget string) reply { // of 50 tokens
		r, err := send(t.Context(), &http.Transport{DisableKeepAlives: true}, fakellm.Call{BaseURL: url, MaxTokens: 36}, proxy.BudgetHeader, budget, proxy.TenantHeader, "acme")
		require.NoError(t, err)
		return r
	}
	refused := func(r reply, by string) {
		t.Helper()
		assert.Equal(t, http.StatusPaymentRequired, r.status)
		assert.Equal(t, "false", r.header.Get("X-Should-Retry"))
		assert.Equal(t, "budget_spent", gjson.Get(r.body, "error.code").Str)
		assert.Contains(t, gjson.Get(r.body, "error.message").Str, `budget "`+by+`" has spent`)
	}

	for _, name := range []string{"", "new", "proxy", "small, large"} {
		assert.Equal(t, "bad_budget", gjson.Get(call(name).body, "error.code").Str, name)
	}
	for range 2 {
		assert.Equal(t, http.StatusOK, call("small").status)
	}
	refused(call("small"), "small")
	assert.Equal(t, http.StatusOK, call("large").status)
	refused(call("large"), "proxy")
	assert.Equal(t, 3, upstream.Stats().Accepted)
}

func TestTheProxysTenantsTakeTurns(t *testing.T) {
	useDirectory(t)
	t.Setenv("PI_LIMIT_MAX_TOTAL_LLM", "1")
	g := newGate()
	_, url := startProxy(t, g)
	for i, tenant := range []string{"first", "heavy", "heavy", "heavy", "light"} {
		begin(t, url, "X-Name", tenant, proxy.TenantHeader, tenant)
		require.Eventually(t, func() bool {
			status := gjson.Parse(output(t, "instances", "--json"))
			return status.Get("inFlight").Int() == 1 && status.Get("waiting").Int() >= int64(i)
		}, patience, tick)
	}
	close(g.finish)
	for _, want := range []string{"first", "heavy", "light", "heavy", "heavy"} {
		assert.Equal(t, want, g.next(t))
	}
}

func TestABudgetAllowsNoWebSocket(t *testing.T) {
	useDirectory(t)
	useLimitsFile(t)
	upstream := http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusTeapot) })
	upgrade := []string{"Connection", "Upgrade", "Upgrade", "WebSocket"}
	_, url := startProxy(t, upstream)
	assert.Equal(t, http.StatusTeapot, (<-begin(t, url, upgrade...)).status)
	assert.Equal(t, http.StatusUpgradeRequired, (<-begin(t, url, append(upgrade, proxy.BudgetHeader, "small")...)).status)

	t.Setenv("PI_BUDGET_NAME", "small")
	_, url = startProxy(t, upstream)
	assert.Equal(t, "not_metered", gjson.Get((<-begin(t, url, upgrade...)).body, "error.code").Str)
}

func TestEachTenantHasItsOwnRateAndBudget(t *testing.T) {
	useDirectory(t)
	file := filepath.Join(t.TempDir(), "limits.json")
	text := `{"tenants": {"*": {"tokens": 110, "per": "day"}, "slow": {"rpm": 1}, "ops": {}}}`
	require.NoError(t, os.WriteFile(file, []byte(text), 0o600))
	t.Setenv("PI_PROVIDER_LIMITS_FILE", file)
	_, url := startProxy(t, fakellm.New(fakellm.Config{OutputTokens: 40}))
	call := func(tenant string) int { // of 50 tokens
		r, _ := send(t.Context(), &http.Transport{DisableKeepAlives: true}, fakellm.Call{BaseURL: url, MaxTokens: 36}, proxy.TenantHeader, tenant)
		return r.status
	}

	assert.Equal(t, http.StatusOK, call("slow"))
	second := begin(t, url, proxy.TenantHeader, "slow")
	for tenant, third := range map[string]int{"a": 402, "b": 402, "": 402, "ops": 200} {
		assert.Equal(t, []int{200, 200, third}, []int{call(tenant), call(tenant), call(tenant)}, tenant)
	}
	assert.Empty(t, second, "it waits for its minute")
	assert.Eventually(t, func() bool { return strings.Contains(output(t, "usage"), "tenant a") }, patience, tick)
}
