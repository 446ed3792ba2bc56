package main

import (
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/paceline-go/paceline"
	"github.com/paceline-go/paceline/cmd/paceline/internal/screen"
	"github.com/paceline-go/paceline/coordinator"
	"github.com/paceline-go/paceline/internal/rig/fakellm"
	"github.com/paceline-go/paceline/internal/store"
)

func TestWatchInAPipe(t *testing.T) {
	for name, use := range stores {
		t.Run(name, func(t *testing.T) {
			use(t)
			hold(t, join(t, "batch"), gpt4o, 2)
			out := output(t, "watch", "--count", "3", "--interval", "10ms")
			assert.Equal(t, 3, strings.Count(out, "2 in flight, 0 waiting"))
			assert.Regexp(t, `calls at once +█+·+ 2/4`, out)
			assert.NotContains(t, out, "\x1b")

			lines := strings.Split(strings.TrimSpace(output(t, "watch", "--count", "2", "--interval", "10ms", "--json")), "\n")
			require.Len(t, lines, 2)
			var r reading
			require.NoError(t, json.Unmarshal([]byte(lines[1]), &r))
			assert.Equal(t, 2, r.InFlight)
			assert.WithinDuration(t, time.Now(), r.Time, patience)
		})
	}
}

func TestDashboardFits(t *testing.T) {
	r := reading{Time: time.Now()}
	for i := range 12 {
		r.Instances = append(r.Instances, coordinator.InstanceStatus{PID: i, Label: strings.Repeat("模型", i), InFlight: i, Waiting: 1000 * i})
		r.Pools = append(r.Pools, coordinator.PoolStatus{Provider: "idle", Model: fmt.Sprint(i), Quotas: []coordinator.QuotaStatus{
			{Unit: "tokens", Source: "stated", Limit: 2e6, Capacity: 2e6, Remaining: 5e5, Window: time.Minute},
		}})
	}
	r.Pools = append(r.Pools, coordinator.PoolStatus{Provider: "overfull", Limit: 2, InFlight: 5})

	s := screen.New(io.Discard)
	s.Color = true
	for _, columns := range []int{1, 20, 40, 60, 80, 200} {
		for _, rows := range []int{8, 24, 100} {
			head, body := dashboard(s, r, columns)
			for _, line := range body {
				assert.LessOrEqual(t, screen.Width(line), columns, line)
			}
			var view viewport
			top, end := view.show(s, head, body, rows, move{}), view.show(s, head, body, rows, toEnd)
			assert.LessOrEqual(t, max(len(top), len(end)), rows)
			assert.Equal(t, top, view.show(s, head, body, rows, toTop))
			if all := strings.Join(top, "\n"); columns >= 40 && rows >= 24 {
				assert.Contains(t, top[3], "overfull", "the pool in use comes first")
				assert.Contains(t, all, "█")
				assert.Contains(t, all, "1.5M/2M")
				assert.Contains(t, strings.Join(end, "\n"), "12 instances")
			}
		}
	}
}

func TestSparklines(t *testing.T) {
	pool := store.Pool{Identity: store.Identity{Provider: "openai", Model: "o3"}, Epoch: 1, Taken: store.Cost{5000}, Refused: 70}
	r := reading{Time: time.Now()}
	r.Pools = []coordinator.PoolStatus{{Provider: "openai", Model: "o3"}}
	after := func(steps, sent, refused int) string {
		for range steps {
			pool.Taken[store.Requests] += float64(sent)
			pool.Refused += refused
			r.Time = r.Time.Add(500 * time.Millisecond)
			r.trends = r.trends.next(records{pool.Identity: pool}, r.Time)
		}
		_, body := dashboard(screen.New(io.Discard), r, 200)
		return squeezed(strings.Join(body, "\n"))
	}
	assert.NotContains(t, after(1, 0, 0), "sent", "what came before the first reading is not recent")
	after(2, 1, 0)
	after(2, 0, 0)
	after(2, 8, 1)
	assert.Contains(t, after(2, 4, 0), "sent ▁·█▄ 390 a minute refused ··█· 30 a minute")

	pool.Epoch, pool.Taken, pool.Refused = 2, store.Cost{}, 0
	assert.Contains(t, after(2, 8, 0), "sent ▁·█▄█ 504 a minute", "a new record counts from zero")
	assert.Contains(t, after(trendSteps-1, 0, 0), "sent")
	assert.NotContains(t, after(1, 0, 0), "sent")
	assert.Empty(t, r.trends.next(nil, r.Time).pools)
}

func TestWatchCountsWhatTheFleetSends(t *testing.T) {
	for name, use := range stores {
		t.Run(name, func(t *testing.T) {
			use(t)
			r, provider := join(t, "batch"), fakellm.New(fakellm.Config{})
			w := watcher{resolver: join(t, "watch")}
			before := w.read(t.Context(), trends{})
			provider.Script(fakellm.Reply{Status: 429, Header: http.Header{"Retry-After-Ms": {"1"}}})
			_, err := send(t.Context(), &paceline.Transport{Base: provider, Resolver: r}, openAICall)
			require.NoError(t, err)
			require.NoError(t, r.Close())

			after := w.read(t.Context(), before.trends)
			require.Len(t, after.Pools, 1)
			all := after.trends.of(after.Pools[0]).sum()
			assert.Equal(t, []int{2, 1}, []int{all.sent, all.refused})
		})
	}
}

func TestCompact(t *testing.T) {
	for n, want := range map[int]string{0: "0", 9999: "9,999", 12_345: "12.3k", 200_000: "200k", 999_999: "999k", 1_994_765: "1.9M", 2e9: "2G"} {
		assert.Equal(t, want, compact(n))
	}
}
