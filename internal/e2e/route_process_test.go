package e2e_test

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"github.com/tidwall/gjson"

	"github.com/paceline-go/paceline"
	"github.com/paceline-go/paceline/coordinator"
	_ "github.com/paceline-go/paceline/coordinator/redisstore"
	"github.com/paceline-go/paceline/internal/rig/fakellm"
	"github.com/paceline-go/paceline/internal/rig/testproc"
	"github.com/paceline-go/paceline/resolver"
)

// talker uses the zero Transport, and so the routes of the limits file. For each line, it
// makes a call that follows the response with that id, and tells the new id or the error.
func talker(c *testproc.Child) error {
	for previous := c.ReadLine(); previous != "end"; previous = c.ReadLine() {
		got := do(&paceline.Transport{}, post(context.Background(), host+"/v1/responses", fmt.Sprintf(`{"model":"m","previous_response_id":%q}`, previous)))
		if got.err != nil {
			c.Sendf("%q", got.err)
		} else {
			c.Send(gjson.Get(got.body, "id").Str)
		}
	}
	return nil
}

func TestProcessesShareOriginsAndHealth(t *testing.T) {
	for _, store := range []string{"files", "redis"} {
		t.Run(store, func(t *testing.T) {
			var served atomic.Int64
			server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
				_, _ = io.Copy(io.Discard, req.Body)
				name := strings.Split(req.URL.Path, "/")[1]
				if req.Header.Get("Authorization") != "Bearer key-of-"+name {
					w.WriteHeader(http.StatusUnauthorized)
				}
				fmt.Fprintf(w, `{"id":"resp_%s_%d"}`, name, served.Add(1))
			}))
			t.Cleanup(server.Close)
			dir := t.TempDir()
			text := strings.ReplaceAll(`{"routes": [{"url": "http://llm.test/v1", "targets": [{"name": "dead", "url": "@/dead", "keyEnv": "KEY_A"},
				{"name": "a", "url": "@/a", "keyEnv": "KEY_A"}, {"name": "b", "url": "@/b", "keyEnv": "KEY_B"}]}]}`, "@", server.URL)
			require.NoError(t, os.WriteFile(filepath.Join(dir, "limits.json"), []byte(text), 0o600))
			config := coordinator.Config{Path: filepath.Join(dir, "state")}
			if store == "redis" {
				config = coordinator.Config{URL: testproc.Redis(t).URL}
			}
			env := []string{
				"PI_COORDINATOR_PATH=" + filepath.Join(dir, "state"), "PI_COORDINATOR_URL=" + config.URL,
				"PI_PROVIDER_LIMITS_FILE=" + filepath.Join(dir, "limits.json"), "KEY_A=key-of-a",
			}
			ask := func(p *testproc.Process, previous string) string {
				p.Send(previous)
				return p.ReadLine()
			}

			keyless := testproc.Start(t, "talker", env...)
			assert.Contains(t, ask(keyless, ""), "the variable KEY_B is not set")
			keyless.Send("end")

			env = append(env, "KEY_B=key-of-b")
			maker := testproc.Start(t, "talker", env...)
			ids := []string{ask(maker, ""), ask(maker, "")}
			assert.Equal(t, "resp_a resp_b", ids[0][:6]+" "+ids[1][:6])
			maker.Kill()
			for range 3 {
				p := testproc.Start(t, "talker", env...)
				for _, i := range []int{1, 0} {
					next := ask(p, ids[i])
					assert.Equal(t, ids[i][:6], next[:6])
					ids[i] = next
				}
				p.Send("end")
				p.Wait()
			}
			r := newRig(t, nil, resolver.Config{Coordinator: config})
			assert.Equal(t, map[string]coordinator.Health{"dead": coordinator.KeyRejected, "a": coordinator.Healthy, "b": coordinator.Healthy}, r.health())
		})
	}
}

// On Redis, calls come and go while a round is under way.
func TestRoutedCallsKeepToCapsAndLeakNoSlot(t *testing.T) {
	for _, total := range []int{0, 4} {
		s := newSite(t, 3, fakellm.Config{Latency: 2 * time.Millisecond}).limit(2)
		s.config.MaxTotalLLM, s.config.Coordinator = total, coordinator.Config{URL: testproc.Redis(t).URL}
		s.providers[0].Script(repeat(3, fakellm.Reply{Status: 401})...)
		fleet := []*rig{s.instance(), s.instance()}
		together(24, func(i int) {
			for n := range 20 {
				ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
				if i%3 == 0 {
					time.AfterFunc(time.Duration(n)*time.Millisecond, cancel)
				}
				got := do(fleet[i%2], chat(ctx))
				assert.True(t, got.status == http.StatusOK || i%3 == 0, "%+v", got)
				cancel()
			}
		})
		for _, p := range s.providers {
			assert.LessOrEqual(t, p.Stats().PeakInFlight, 2)
		}
		fleet[1].status() // which flushes it
		status := fleet[0].status()
		assert.Zero(t, status.InFlight+status.Waiting)
	}
}
