package e2e_test

import (
	"context"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/paceline-go/paceline/internal/rig/fakellm"
	"github.com/paceline-go/paceline/resolver"
)

// saturate keeps 40 callers busy for five minutes.
func saturate(t *testing.T, config fakellm.Config, call fakellm.Call) (*rig, fakellm.Stats) {
	t.Helper()
	provider := fakellm.New(config)
	r := newRig(t, provider, resolver.Config{})
	ctx, cancel := context.WithCancel(t.Context())
	defer time.AfterFunc(5*time.Minute, cancel).Stop()
	template, err := fakellm.NewRequest(ctx, call)
	require.NoError(t, err)
	together(40, func(int) {
		for ctx.Err() == nil {
			req := template.Clone(ctx)
			req.Body, _ = req.GetBody()
			do(r, req)
		}
	})
	return r, provider.Stats()
}

func TestHeadersShowWhetherMaxTokensIsDeducted(t *testing.T) {
	const prompt, maxTokens, limit = 200, 4000, 60_000
	for _, base := range []string{"https://api.openai.com", host} {
		for name, tt := range map[string]struct {
			rule fakellm.MaxTokensRule
			cost int
		}{"free": {fakellm.MaxTokensAndOutputFree, prompt}, "deducted": {fakellm.MaxTokensAdded, prompt + maxTokens}} {
			virtually(t, name+" at "+base, func(t *testing.T) {
				config := fakellm.Config{Quotas: []fakellm.Quota{{Unit: fakellm.Tokens, Limit: limit}}, MaxTokens: tt.rule, Latency: 4 * time.Second}
				_, stats := saturate(t, config, fakellm.Call{BaseURL: base, PromptChars: 4 * prompt, MaxTokens: maxTokens})
				assert.GreaterOrEqual(t, stats.Accepted, 6*limit/tt.cost*9/10)
				assert.LessOrEqual(t, stats.Refused, 40, "only the first burst goes before any header has come")
			})
		}
	}
}

func TestOutputFiguresOfTheAnswersEndLeaveNoSilence(t *testing.T) {
	for name, stream := range map[string]bool{"whole": false, "streamed": true} {
		virtually(t, name, func(t *testing.T) {
			const output, limit = 1000, 60_000
			config := fakellm.Config{
				Quotas:       []fakellm.Quota{{Unit: fakellm.OutputTokens, Limit: limit}},
				OutputTokens: output, Latency: 10 * time.Second, LatencySpread: 2 * time.Second,
			}
			r, stats := saturate(t, config, fakellm.Call{BaseURL: "https://api.anthropic.com", Dialect: fakellm.Anthropic, Stream: stream})
			assert.GreaterOrEqual(t, stats.Accepted, 6*limit/output*93/100)
			assert.Zero(t, stats.Refused)

			sent := slices.DeleteFunc(r.attempts(), func(at time.Duration) bool { return at < time.Minute })
			for i := range sent[1:] {
				assert.Less(t, sent[i+1]-sent[i], 10*time.Second)
			}
		})
	}
}
