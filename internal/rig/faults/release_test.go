//go:build unix

package faults

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/paceline-go/paceline"
	"github.com/paceline-go/paceline/coordinator"
	"github.com/paceline-go/paceline/internal/rig/fakellm"
	"github.com/paceline-go/paceline/internal/rig/testproc"
	"github.com/paceline-go/paceline/resolver"
)

// buildFirstRelease returns the path of that release's command.
func buildFirstRelease(t *testing.T) string {
	t.Helper()
	return buildOn(t, testproc.FirstRelease, "./cmd/paceline")
}

// buildOn builds a program in a release's source, and returns its path.
func buildOn(t *testing.T, release, pkg string) string {
	t.Helper()
	if testing.Short() {
		t.Skip("it builds another release")
	}
	source := testproc.CheckOut(t, release)
	if source == "" {
		t.Skip("the repository's history is not here")
	}
	return testproc.Build(t, source, pkg)
}

func TestTheFirstReleaseSharesAStoreWithBudgets(t *testing.T) {
	first := buildFirstRelease(t)
	withEachStoreInEnv(t, func(t *testing.T) {
		t.Setenv("PI_LIMIT_MAX_TOTAL_LLM", "2")
		llm := fakellm.New(fakellm.Config{Latency: 5 * time.Millisecond})
		c, _ := servePriced(t, llm)
		require.NoError(t, c.call(t.Context(), fiveDollars))

		var log strings.Builder
		proxy := exec.CommandContext(t.Context(), first, "proxy", "--upstream", c.url, "--listen", "0")
		proxy.Env, proxy.Stderr = append(os.Environ(), "PI_HEARTBEAT_INTERVAL_MS=10"), &log // so that it prunes
		stdout, err := proxy.StdoutPipe()
		require.NoError(t, err)
		require.NoError(t, proxy.Start())
		t.Cleanup(func() { _ = proxy.Wait() })
		line, err := bufio.NewReader(stdout).ReadString('\n')
		require.NoError(t, err)

		errs := make(chan error)
		for range 50 {
			go func() { errs <- post(t.Context(), http.DefaultClient, strings.Fields(line)[1], "first", false) }()
			go func() { errs <- c.call(t.Context(), fiveDollars) }()
		}
		for range 100 {
			assert.NoError(t, <-errs)
		}
		assert.Equal(t, 2, llm.Stats().PeakInFlight)
		for _, command := range []string{"instances", "limits", "reset"} {
			output, err := exec.CommandContext(t.Context(), first, command).CombinedOutput()
			assert.NoError(t, err, "%s", output)
		}
		require.NoError(t, proxy.Process.Signal(os.Interrupt))
		require.NoError(t, proxy.Wait())
		assert.NotContains(t, log.String(), "WARN")
		assert.EqualValues(t, 51*516, c.balance(t).Spent.Tokens)
	})
}

// startOldWorker runs testdata/oldworker until the test ends, and passes on each line that it prints.
func startOldWorker(t *testing.T, program string, s *setup, printed func(string)) {
	t.Helper()
	cmd := exec.CommandContext(t.Context(), program, s.Name, s.Provider, s.URL, strconv.Itoa(s.Total), strconv.Itoa(s.Pool))
	stdout, err := cmd.StdoutPipe()
	require.NoError(t, err)
	cmd.Stderr = cmd.Stdout
	_, err = cmd.StdinPipe() // it ends when this closes
	require.NoError(t, err)
	require.NoError(t, cmd.Start())
	var reader sync.WaitGroup
	reader.Go(func() {
		for lines := bufio.NewScanner(stdout); lines.Scan(); {
			printed(lines.Text())
		}
	})
	t.Cleanup(func() {
		reader.Wait()
		_ = cmd.Wait() // it was killed
	})
}

// A taskLog counts how often each task has been done.
type taskLog struct {
	mu    sync.Mutex
	done  map[string]int
	byOld map[string]int // by release
}

// doTasks takes tasks until there are none, and makes a call for each while it holds the claim.
func (l *taskLog) doTasks(ctx context.Context, r *resolver.Resolver, call func() error) error {
	for {
		claim, err := r.Coordinator().Take(ctx)
		if errors.Is(err, coordinator.ErrNoTask) {
			return nil
		}
		if err == nil {
			err = call()
		}
		if err != nil {
			return err
		}
		l.mu.Lock()
		l.done[claim.ID]++
		l.mu.Unlock()
		if err := claim.Done(ctx); err != nil {
			return err
		}
	}
}

// The older releases see the crowd only as summary rows and seats. They must neither take its
// slots nor take the claims of its members for lapsed.
func TestOlderReleasesShareACapAndTasksWithALargeFleet(t *testing.T) {
	t.Parallel()
	programs := make(map[string]string)
	for _, release := range []string{testproc.FirstRelease, testproc.SecondRelease} {
		programs[release] = buildOn(t, release, "./testdata/oldworker")
	}
	const instances, limit, tasksEach = 90, 6, 3
	for name, s := range map[string]setup{"total": {Total: limit, Pool: 50}, "pool": {Pool: limit}} {
		t.Run(name, func(t *testing.T) {
			server := testproc.Redis(t)
			s.URL = server.URL + "?read_timeout=1m"
			s.LockTimeout = time.Minute
			f := newFleet(t, s)
			f.answerAfter(20 * time.Millisecond)

			config := f.config()
			config.ProviderLimits.Hosts = map[string]string{f.Provider: "openai"}
			var resolvers []*resolver.Resolver
			for range instances {
				r, err := resolver.New(config)
				require.NoError(t, err)
				t.Cleanup(func() { assert.NoError(t, r.Close()) })
				require.NoError(t, r.Coordinator().Register(t.Context()))
				resolvers = append(resolvers, r)
			}
			require.Equal(t, "1", server.Do("EXISTS {paceline}:crowd"))

			log := &taskLog{done: make(map[string]int), byOld: make(map[string]int)}
			for release, program := range programs {
				old := f.setup
				old.Name = release
				startOldWorker(t, program, &old, func(line string) {
					log.mu.Lock()
					defer log.mu.Unlock()
					id, ok := strings.CutPrefix(line, "did ")
					assert.True(t, ok, "%s: %s", release, line)
					log.done[id]++
					log.byOld[release]++
				})
			}
			f.awaitStatus(instances+len(programs), 0)

			var working sync.WaitGroup
			for i, r := range resolvers {
				working.Go(func() {
					for n := range tasksEach {
						assert.NoError(t, r.Coordinator().Publish(t.Context(), coordinator.Task{ID: fmt.Sprint(i, "/", n)}))
					}
					client := &http.Client{Transport: &paceline.Transport{Resolver: r}}
					assert.NoError(t, log.doTasks(t.Context(), r, func() error {
						return post(t.Context(), client, "http://"+f.Provider, "new", false)
					}))
					if i%10 == 0 {
						assert.NoError(t, r.Close()) // which has the older releases check their pools' rows
					}
				})
			}
			working.Wait()
			f.await(func() bool {
				log.mu.Lock()
				defer log.mu.Unlock()
				return len(log.done) == instances*tasksEach
			}, func() string { return "the last tasks" })

			log.mu.Lock()
			defer log.mu.Unlock()
			for id, times := range log.done {
				assert.Equal(t, 1, times, "task %s", id)
			}
			assert.Len(t, log.byOld, len(programs), "each older release got tasks and slots")
			assert.Equal(t, limit, f.llm.Stats().PeakInFlight)
		})
	}
}
