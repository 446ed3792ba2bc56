package workloads

import (
	"bufio"
	"context"
	"fmt"
	"net/http/httptest"
	"os"
	"os/exec"
	"strconv"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/paceline-go/paceline/internal/rig/fakellm"
	"github.com/paceline-go/paceline/internal/rig/testproc"
	"github.com/paceline-go/paceline/resolver"
)

func TestMain(m *testing.M) { os.Exit(testproc.Main(m, nil)) }

// startCaller runs the program in testdata until the test ends, and returns a way to have it make a call.
func startCaller(t *testing.T, program, store, url string, priority resolver.Priority, tokens, workers int) (call func() string) {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), 2*time.Minute)
	cmd := exec.CommandContext(ctx, program, url, strconv.Itoa(int(priority)), strconv.Itoa(tokens), strconv.Itoa(workers))
	cmd.Env = append(os.Environ(), store)
	stdin, err := cmd.StdinPipe()
	require.NoError(t, err)
	stdout, err := cmd.StdoutPipe()
	require.NoError(t, err)
	require.NoError(t, cmd.Start())
	t.Cleanup(func() {
		cancel()
		_ = cmd.Wait() // it was killed
	})
	lines := bufio.NewScanner(stdout)
	return func() string {
		fmt.Fprintln(stdin)
		lines.Scan()
		return lines.Text()
	}
}

// One process keeps a bucket empty with small calls, and another makes large ones. The waits are
// counted in the tokens that the small calls take meanwhile, which a slow machine does not raise
// beyond the refill.
func TestALargeCallBesideAnotherProcess(t *testing.T) {
	if testing.Short() {
		t.Skip("it builds another release")
	}
	if _, err := exec.LookPath("go"); err != nil {
		t.Skip("it needs the go command")
	}
	const small, large, perMinute = 200, 6000, 300_000
	current, released := testproc.Build(t, ".", "./testdata/caller"), ""
	if source := testproc.CheckOut(t, testproc.SecondRelease); source != "" {
		released = testproc.Build(t, source, "./testdata/caller") // its waiting calls do not state their hold-back
	}
	for _, c := range []struct {
		name            string
		job, caller     string
		ofJob, ofCaller resolver.Priority
		leastPassed     int
	}{
		{"small calls pass it", current, current, resolver.PriorityNormal, resolver.PriorityNormal, small},
		{"background calls leave it room", current, current, resolver.PriorityBackground, resolver.PriorityNormal, 0},
		{"the job is of an older release", released, current, resolver.PriorityNormal, resolver.PriorityNormal, 0},
		{"the caller is of an older release", current, released, resolver.PriorityNormal, resolver.PriorityCritical, 0},
	} {
		for _, kind := range []string{"files", "redis"} {
			t.Run(c.name+" on "+kind, func(t *testing.T) {
				if c.job == "" || c.caller == "" {
					t.Skip("the repository's history is not here")
				}
				t.Parallel()
				store := "PI_COORDINATOR_PATH=" + t.TempDir()
				if kind == "redis" {
					store = "PI_COORDINATOR_URL=" + testproc.Redis(t).URL
				}
				provider := fakellm.New(fakellm.Config{Quotas: []fakellm.Quota{{Unit: fakellm.Tokens, Limit: perMinute, Used: perMinute - 2*small}}})
				server := httptest.NewServer(provider)
				t.Cleanup(server.Close)
				startCaller(t, c.job, store, server.URL, c.ofJob, small, 8)
				call := startCaller(t, c.caller, store, server.URL, c.ofCaller, large, 0)
				require.Eventually(t, func() bool { return provider.Stats().Accepted > 20 }, time.Minute, 10*time.Millisecond)

				total := 0
				for range 3 {
					before := provider.Stats().InputTokens
					require.Equal(t, "200 OK", call())
					passed := provider.Stats().InputTokens - before - large
					assert.Less(t, passed, 8*large)
					total += passed
				}
				t.Logf("small calls took %d tokens while 3 large ones waited", total)
				assert.GreaterOrEqual(t, total, c.leastPassed)
			})
		}
	}
}
