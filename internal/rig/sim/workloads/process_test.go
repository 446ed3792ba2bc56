package workloads

import (
	"bufio"
	"context"
	"fmt"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/paceline-go/paceline/internal/rig/fakellm"
	"github.com/paceline-go/paceline/internal/rig/testproc"
	"github.com/paceline-go/paceline/resolver"
)

// secondRelease is the last in which a waiting call did not state its hold-back.
const secondRelease = "dfa5b2a"

func TestMain(m *testing.M) { os.Exit(testproc.Main(m, nil)) }

// buildCallers returns the program in testdata, built with this tree and with the second
// release. The latter is "" if the repository's history is not here.
func buildCallers(t *testing.T) (current, released string) {
	t.Helper()
	run := func(dir string, args ...string) {
		cmd := exec.CommandContext(t.Context(), args[0], args[1:]...)
		cmd.Dir, cmd.Env = dir, append(os.Environ(), "GOWORK=off")
		output, err := cmd.CombinedOutput()
		require.NoError(t, err, "%s", output)
	}
	dir := t.TempDir()
	current, released = filepath.Join(dir, "current.exe"), filepath.Join(dir, "released.exe")
	run(".", "go", "build", "-o", current, "./testdata/caller")

	archive := exec.CommandContext(t.Context(), "git", "-C", "../../../..", "archive", "-o", filepath.Join(dir, "source.tar"), secondRelease)
	if archive.Run() != nil {
		return current, ""
	}
	run(dir, "tar", "-xf", "source.tar")
	require.NoError(t, os.CopyFS(filepath.Join(dir, "caller"), os.DirFS("testdata/caller")))
	run(dir, "go", "build", "-trimpath", "-o", released, "./caller")
	return current, released
}

// startCaller runs that program until the test ends, and returns a way to have it make a call.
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
	current, released := buildCallers(t)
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
