package e2e_test

import (
	"fmt"
	"net/http"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/paceline-go/paceline/coordinator"
	"github.com/paceline-go/paceline/internal/opaque"
	"github.com/paceline-go/paceline/internal/store"
	"github.com/paceline-go/paceline/resolver"
)

// leftBehind returns a store in which the first release has paused a pool for 20 s.
func leftBehind(t *testing.T, id store.Identity) resolver.Config {
	t.Helper()
	shared := coordinator.NewMemoryStore()
	s, now := opaque.Of[store.Store](shared), store.At(time.Now())
	state := fmt.Appendf(nil, `{"updated":%d,"total":7,"pause":{"until":%d,"set":%[1]d}}`, now, now.Add(20*time.Second))
	require.NoError(t, s.Join(t.Context(), store.Member{ID: 2}, func(store.Key) {}))
	request := store.SyncRequest{ID: 2, Seq: 1, Key: id.Key(), Identity: id, NewVersion: 1, State: state, Plan: store.Plan{Limit: 1}}
	require.NoError(t, s.Sync(t.Context(), []store.SyncRequest{request}, make([]store.SyncResult, 1)))
	require.NoError(t, s.Leave(t.Context(), 2))
	return resolver.Config{Coordinator: coordinator.Config{Store: shared}}
}

func TestAPauseUnderAnOlderNameHolds(t *testing.T) {
	const bedrock = "bedrock-runtime.us-east-1.api.aws"
	pool := func(provider, host, model string) store.Identity {
		return store.Identity{Provider: provider, Host: host, Account: resolver.AccountOf("k"), Model: model}
	}
	for name, tt := range map[string]struct {
		older store.Identity
		asker asker
	}{
		"a date":    {pool("openai", "api.openai.com", "o3-2025-04-16"), asker{url: openAIURL, model: "o3-2025-04-16"}},
		"a project": {pool("openai", "api.openai.com", "o3"), asker{url: openAIURL, model: "o3", headers: []string{"OpenAI-Project", "p"}}},
		"flex":      {pool("openai", "api.openai.com", "o3"), asker{url: openAIURL, model: "o3", more: `,"service_tier":"flex"`}},
		"Azure":     {pool("azure", "shop.openai.azure.com", "d"), asker{url: azureURL}},
		"a family":  {pool("anthropic", "api.anthropic.com", "claude-opus-4-6"), asker{url: claudeURL, model: "claude-opus-4-6"}},
		"Cohere":    {pool("api.cohere.com", "api.cohere.com", ""), asker{url: "https://api.cohere.com/v2/chat", model: "command"}},
		"Ollama":    {pool("127.0.0.1:11434", "127.0.0.1:11434", "m"), asker{url: "http://127.0.0.1:11434/v1/chat/completions", model: "m"}},
		"Bedrock":   {pool(bedrock, bedrock, "m"), asker{url: "https://" + bedrock + "/model/m/converse"}},
	} {
		virtually(t, name, func(t *testing.T) {
			r := newRig(t, naming(), leftBehind(t, tt.older))
			asker{url: claudeURL, key: "k", model: "claude-opus-4-5"}.ask(r)
			tt.asker.key = "k"
			together(3, func(int) { assert.Equal(t, http.StatusOK, tt.asker.ask(r).status) })
			assert.GreaterOrEqual(t, r.attempts()[1], 20*time.Second)
		})
	}
}

func TestThisReleasesPauseStaysInItsPool(t *testing.T) {
	virtually(t, "", func(t *testing.T) {
		r := newRig(t, &desk{reply: func(req *http.Request, _ string) result {
			if req.Header.Get("OpenAI-Project") == "" {
				return result{status: http.StatusTooManyRequests, header: header(), body: noCredit}
			}
			return result{header: header()}
		}}, resolver.Config{})
		a := asker{url: openAIURL, key: "k", model: "o3"}
		a.ask(r)
		require.ErrorIs(t, a.ask(r).err, resolver.ErrQuotaSpent)
		a.headers = []string{"OpenAI-Project", "p"}
		assert.Equal(t, http.StatusOK, a.ask(r).status)
	})
}
