package main

import (
	"fmt"
	"io/fs"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"runtime"
	"strings"
	"testing"
	"unicode"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/paceline-go/paceline"
	"github.com/paceline-go/paceline/adaptive"
	"github.com/paceline-go/paceline/coordinator"
	"github.com/paceline-go/paceline/internal/env"
	"github.com/paceline-go/paceline/internal/rig/fakellm"
	"github.com/paceline-go/paceline/internal/rig/testproc"
	"github.com/paceline-go/paceline/providerlimits"
	"github.com/paceline-go/paceline/resolver"
)

// The provider of these tests is in memory, so this host is only a name.
var openAICall = fakellm.Call{BaseURL: "https://api.openai.com", Model: "gpt-4o"}

// everyReport runs each report, as text and as JSON.
func everyReport(t *testing.T, provider, model string) (outputs []string) {
	t.Helper()
	for _, args := range [][]string{{"instances"}, {"limits"}, {"explain", provider, model}, {"watch", "--count", "1"}} {
		outputs = append(outputs, output(t, args...), output(t, append(args, "--json")...))
	}
	return outputs
}

// fingerprint changes with any write to the state.
func (s state) fingerprint(t *testing.T) string {
	t.Helper()
	if s.redis != nil {
		changes := regexp.MustCompile(`rdb_changes_since_last_save:\d+`).FindString(s.redis.Do("INFO persistence"))
		require.NotEmpty(t, changes)
		return changes
	}
	var b strings.Builder
	require.NoError(t, filepath.WalkDir(filepath.Dir(s.name), func(path string, entry fs.DirEntry, err error) error {
		if err != nil {
			return err
		}
		info, err := entry.Info()
		if err != nil {
			return err
		}
		var content []byte
		if info.Mode().IsRegular() {
			content, err = os.ReadFile(path)
		}
		fmt.Fprintf(&b, "%s %v %x\n", path, info.ModTime(), content)
		return err
	}))
	return b.String()
}

func TestEmptyState(t *testing.T) {
	for name, use := range stores {
		t.Run(name, func(t *testing.T) {
			s := use(t)
			before := s.fingerprint(t)
			for line, want := range map[string]string{
				"instances":       "No instance is running in ",
				"limits":          "No pool has been used lately in ",
				"limits openai":   "No pool of openai has been used lately in ",
				"watch --count 1": "Nothing is running in",
				"reset":           "Nothing to reset in ",
			} {
				out := output(t, strings.Fields(line)...)
				assert.Contains(t, out, want)
				assert.Contains(t, out, s.name)
			}
			assert.Contains(t, output(t, "instances", "--json"), `"instances": []`)
			assert.Contains(t, output(t, "limits", "--json"), `"pools": []`)
			everyReport(t, "openai", "gpt-4o")
			assert.Equal(t, before, s.fingerprint(t))
		})
	}
}

func TestReportsWriteNothing(t *testing.T) {
	for name, use := range stores {
		t.Run(name, func(t *testing.T) {
			s := use(t)
			// One is frozen, so that it writes nothing itself. The other leaves something to tidy.
			empty := s.fingerprint(t)
			frozen, dead := testproc.Start(t, "holder"), testproc.Start(t, "holder")
			frozen.Expect("holding")
			dead.Expect("holding")
			frozen.Stop()
			dead.Kill()

			before := s.fingerprint(t)
			require.NotEqual(t, empty, before)
			assert.Contains(t, everyReport(t, "openai", "gpt-4o")[0], "holder")
			assert.Equal(t, before, s.fingerprint(t))
		})
	}
}

func TestInstances(t *testing.T) {
	for name, use := range stores {
		t.Run(name, func(t *testing.T) {
			use(t)
			t.Setenv("PI_PROVIDER_LIMIT_LOCAL_CONCURRENCY", "3")
			other := testproc.Start(t, "holder")
			other.Expect("holding")
			assert.Contains(t, output(t, "instances"), "1 instance: 2 in flight, 0 waiting", "the default total is no cap")

			t.Setenv("PI_LIMIT_MAX_TOTAL_LLM", "20")
			r, llama := join(t, "batch"), resolver.Request{Provider: "local", Model: "llama"}
			hold(t, r, llama, 3)
			go r.Acquire(t.Context(), llama) //nolint:errcheck // it waits until the test ends

			require.EventuallyWithT(t, func(c *assert.CollectT) {
				out, _, _ := cli("instances")
				assert.Contains(c, squeezed(out), fmt.Sprintf("%d holder 2 0 openai/gpt-4o", other.PID()))
				assert.Contains(c, squeezed(out), fmt.Sprintf("%s %d batch 3 1 local/llama", r.Coordinator().ID(), os.Getpid()))
				assert.Contains(c, out, "2 instances: 5 in flight (3/20 under the cap), 1 waiting")
				assert.Contains(c, out, "Their total caps differ.")
			}, patience, tick)
			assert.Equal(t, 5, decoded[coordinator.Status](t, "instances").InFlight)

			other.Kill()
			require.EventuallyWithT(t, func(c *assert.CollectT) {
				out, _, _ := cli("instances")
				assert.Contains(c, out, "1 instance: 3/20 in flight")
			}, patience, tick)
		})
	}
}

func TestReportsOfGuessesThatAreHeld(t *testing.T) {
	useDirectory(t)
	t.Setenv("PI_LIMIT_PROBE", "false")
	hold(t, join(t, "test"), gpt4o, 2)
	assert.Regexp(t, `calls at once 4 2 2 preset requests a minute 500 - - preset tokens a minute 30,000 0 30,000 preset`, squeezed(output(t, "limits")))
	assert.Contains(t, output(t, "instances"), "1 instance: 2/8 in flight")
	assert.Contains(t, squeezed(output(t, "watch", "--count", "1")), "requests a minute 500 at most")
}

func TestLimitsOfAPoolThatHasOutgrownItsGuess(t *testing.T) {
	useDirectory(t)
	r := join(t, "test")
	hold(t, r, gpt4o, 5)
	hold(t, r, gpt4o, 1)
	assert.Contains(t, squeezed(output(t, "limits")), "calls at once 16 6 10 probing no 429s")
}

func TestAQuotaThatComesInSmallBurstsDoesNotLookUsedUp(t *testing.T) {
	useDirectory(t)
	r, provider := join(t, "test"), fakellm.New(fakellm.Config{Quotas: []fakellm.Quota{{Limit: 600, Capacity: 20}}})
	for range 3 {
		_, err := send(t.Context(), &paceline.Transport{Base: provider, Resolver: r}, openAICall)
		require.NoError(t, err)
	}
	require.NoError(t, r.Close())
	assert.Contains(t, squeezed(output(t, "limits")), "requests a minute 600 - - stated")
	assert.Contains(t, squeezed(output(t, "watch", "--count", "1")), "requests a minute 600 at most")
}

func TestAStatedLimitOnCallsAtOnceIsCalledOne(t *testing.T) {
	for _, limit := range []string{"3", "16", "50"} {
		t.Run(limit, func(t *testing.T) {
			useDirectory(t)
			r, provider := join(t, "test"), fakellm.New(fakellm.Config{})
			provider.Script(fakellm.Reply{Body: "{}", Header: http.Header{"Ratelimit-Policy": {`"open";qu="concurrent-requests";q=` + limit}}})
			_, err := send(t.Context(), &paceline.Transport{Base: provider, Resolver: r}, openAICall)
			require.NoError(t, err)
			require.NoError(t, r.Close())
			assert.Contains(t, squeezed(output(t, "limits")), "calls at once "+limit+" 0 "+limit+" stated")
		})
	}
}

func TestAGuessIsCalledOne(t *testing.T) {
	for _, c := range []struct{ variable, value, want string }{
		{"PI_LIMIT_PROBE", "true", "8 1 7 guess"},
		{"PI_LIMIT_PROBE", "false", "8 1 7 guess"},
		{"PI_LIMIT_MAX_TOTAL_LLM", "20", "20 1 19 total cap"},
	} {
		t.Run(c.value, func(t *testing.T) {
			useDirectory(t)
			t.Setenv(c.variable, c.value)
			hold(t, join(t, "test"), resolver.Request{Provider: "local", Model: "llama"}, 1)
			assert.Contains(t, squeezed(output(t, "limits")), "calls at once "+c.want)
			assert.Equal(t, "probing", decoded[limitsReport](t, "limits").Pools[0].Source, "JSON keeps its values")
		})
	}

	// The ceiling has moved on since the pool was last used.
	for limit, want := range map[int]string{8: "guess", 16: "probing", 12: "given"} {
		p := poolReport{Learned: new(adaptive.State), total: env.Int{Value: 8}}
		p.Limit, p.Learned.Preset, p.Learned.EffectiveLimit = limit, 32, 32
		p.Source = p.limitSource()
		assert.Equal(t, "given", p.Source)
		assert.Equal(t, want, p.shownSource())
	}
}

func TestCommandsTakeThePoolNamesThatReportsPrint(t *testing.T) {
	useDirectory(t)
	r := join(t, "test")
	for _, pool := range [][2]string{{"openai", "gpt-4o"}, {"openai", "o3"}, {"openrouter", "meta/llama"}, {"team/a", ""}, {"grok", "1"}} {
		require.NoError(t, r.Adaptive().Record429(t.Context(), adaptive.Pool{Provider: pool[0], Model: pool[1]}))
	}
	assert.Equal(t, output(t, "explain", "openai", "gpt-4o"), output(t, "explain", "openai/gpt-4o"))
	assert.Equal(t, "meta/llama", decoded[resolver.UnifiedLimitResult](t, "explain", "openrouter/meta/llama").Metadata.Model)
	for name, pools := range map[string]int{"openai/gpt-4o": 1, "openrouter/meta/llama": 1, "team/a": 1, "/": 0} {
		assert.Len(t, decoded[limitsReport](t, "limits", name).Pools, pools, name)
	}
	assert.Contains(t, output(t, "reset", "openai/o3"), "Reset 1 pool of openai/o3")
	assert.Contains(t, output(t, "limits", "opnai"), "Did you mean openai?")
	assert.Contains(t, output(t, "reset", "opnai"), "Did you mean openai?")

	// A name that is close to another is no slip if it has a pool or a setting.
	output(t, "explain", "grok/2")
	t.Setenv("PI_PROVIDER_LIMIT_ZAI_RPM", "5")
	output(t, "explain", "zai/glm")
}

func TestExplainWhileOthersHoldEverySlot(t *testing.T) {
	useDirectory(t)
	t.Setenv("PI_PROVIDER_LIMIT_OPENAI_CONCURRENCY", "2")
	hold(t, join(t, "test"), gpt4o, 2)
	out := squeezed(output(t, "explain", "openai/gpt-4o"))
	assert.Contains(t, out, "gpt-4o: 1 call at once")
	assert.Contains(t, out, "no slot is free at present, so this one gets 1 when its turn comes.")
}

func TestReportsSayThatTheStoreIsUnusable(t *testing.T) {
	dir := t.TempDir()
	file, link := filepath.Join(dir, "file"), filepath.Join(dir, "link")
	require.NoError(t, os.WriteFile(file, nil, 0o600))
	paths := []string{file, filepath.Join(file, "state")}
	if runtime.GOOS != "windows" { // where making a link takes a privilege
		require.NoError(t, os.Symlink(filepath.Join(dir, "gone"), link))
		paths = append(paths, filepath.Join(link, "state"))
	}
	if runtime.GOOS == "linux" {
		paths = append(paths, "/proc/paceline/state")
	}
	if os.Geteuid() > 0 { // root can write anywhere
		readOnly := filepath.Join(dir, "read-only")
		require.NoError(t, os.Mkdir(readOnly, 0o500))
		paths = append(paths, readOnly, filepath.Join(readOnly, "state"))
	}
	for _, path := range paths {
		t.Setenv("PI_COORDINATOR_PATH", path)
		for _, line := range []string{"explain openai/gpt-4o", "explain openai/gpt-4o --json", "limits", "instances", "watch --count 1"} {
			_, stderr, _ := cli(strings.Fields(line)...)
			assert.Contains(t, stderr, "the state directory cannot be used", "%s in %s", line, path)
		}
	}
}

func TestLimits(t *testing.T) {
	for name, use := range stores {
		t.Run(name, func(t *testing.T) {
			use(t)
			t.Setenv("PI_PROVIDER_LIMIT_LOCAL_CONCURRENCY", "6")
			t.Setenv("PI_PROVIDER_LIMIT_LOCAL_RPM", "1200")
			r := join(t, "test")
			hold(t, r, resolver.Request{Provider: "local", Model: "calm"}, 2)
			hold(t, r, resolver.Request{Provider: "local", Model: "hot"}, 1)
			hold(t, r, resolver.Request{Provider: "anthropic", Model: "claude-sonnet-4"}, 1)
			require.NoError(t, r.Adaptive().Record429(t.Context(), adaptive.Pool{Provider: "local", Model: "hot"}))

			provider := fakellm.New(fakellm.Config{Quotas: []fakellm.Quota{{Limit: 777}}})
			transport := &paceline.Transport{Base: provider, Resolver: r}
			_, err := send(t.Context(), transport, openAICall)
			require.NoError(t, err)
			broke := openAICall
			broke.Key = "another-key"
			provider.Script(noCredit)
			_, err = send(t.Context(), transport, broke)
			require.NoError(t, err)
			require.NoError(t, r.Coordinator().Register(t.Context()))

			out := squeezed(output(t, "limits"))
			assert.Regexp(t, `anthropic/claude-sonnet-4 calls at once 4 1 3 preset no 429s`, out)
			assert.Regexp(t, `local/calm calls at once 6 2 4 env requests a minute 1,200 - - env no 429s; 429 risk 0%`, out)
			assert.Regexp(t, `local/hot calls at once 3 1 2 learned .* learned 3 at once, from 6; 1 × 429, the last \d+s ago; 429 risk 80%`, out)
			assert.Regexp(t, `account `+resolver.AccountOf("fake-key")+` calls at once 4,096 0 4,096 lifted`, out)
			assert.Regexp(t, `requests a minute 777 [01] 77[67] stated`, out)
			assert.Contains(t, out, "paused: ")
			assert.NotContains(t, out, "-key")

			t.Setenv("PI_PROVIDER_LIMIT_LOCAL_CONCURRENCY", "")
			pools := decoded[limitsReport](t, "limits", "Local", "CALM").Pools
			require.Len(t, pools, 1)
			assert.Equal(t, 6, pools[0].Limit)
			assert.Equal(t, "given", pools[0].Source, "the setting is that of another process")
		})
	}
}

func TestPresets(t *testing.T) {
	assert.Equal(t, providerlimits.Presets(), decoded[[]providerlimits.Preset](t, "limits", "--presets"))
	out := squeezed(output(t, "limits", "--presets", "OpenAI"))
	assert.Contains(t, out, "openai pro gpt-4o 500 30,000 4")
	assert.NotContains(t, out, "azure")

	_, stderr, code := cli("limits", "--presets", "nobody")
	assert.Equal(t, exitFailure, code)
	assert.Contains(t, stderr, `no presets for "nobody"`)
}

func TestExplain(t *testing.T) {
	for name, use := range stores {
		t.Run(name, func(t *testing.T) {
			use(t)
			check := func(flags string, want ...string) {
				t.Helper()
				out := squeezed(output(t, strings.Fields("explain openai gpt-4o "+flags)...))
				for _, part := range append(want, "preset", "adaptive", "cross-instance", "runtime", "scheduler") {
					assert.Contains(t, out, part)
				}
			}
			check("", "gpt-4o: 4 calls at once", "> preset", "PI_PROVIDER_LIMIT_OPENAI_GPT4O_CONCURRENCY")
			check("--tier free", "gpt-4o: 1 call at once", "> preset")
			check("--priority background", "gpt-4o: 2 calls at once", "> scheduler")
			check("--operation team", "gpt-4o: 3 calls at once", "> runtime", "PI_LIMIT_TEAM_PARALLEL")

			r := join(t, "test")
			require.NoError(t, r.Adaptive().Record429(t.Context(), adaptive.Pool{Provider: "openai", Model: "gpt-4o"}))
			check("", "gpt-4o: 2 calls at once", "> adaptive", "paceline reset")
			hold(t, r, gpt4o, 1)
			check("", "gpt-4o: 1 call at once", "> cross-instance")
			assert.Equal(t, resolver.FactorCrossInstance, decoded[resolver.UnifiedLimitResult](t, "explain", "openai", "gpt-4o").LimitingFactor)
		})
	}
}

func TestResetTakesOnlyWhatItIsTold(t *testing.T) {
	for name, use := range stores {
		t.Run(name, func(t *testing.T) {
			use(t)
			r := join(t, "test")
			for _, pool := range [][2]string{{"openai", "a"}, {"openai", "b"}, {"openai", "c"}, {"gemini", "a"}, {"groq", "a"}} {
				require.NoError(t, r.Adaptive().Record429(t.Context(), adaptive.Pool{Provider: pool[0], Model: pool[1]}))
			}
			_, _, code := cli("reset", "")
			assert.Equal(t, exitUsage, code)
			assert.Contains(t, output(t, "reset", "openai", "z"), "Nothing to reset for openai/z")
			assert.Contains(t, output(t, "reset", "openai", "a"), "Reset 1 pool of openai/a")
			assert.Contains(t, output(t, "reset", "openai"), "Reset 2 pools of openai")
			assert.Contains(t, output(t, "reset", "Google"), "Reset 1 pool")
			assert.Equal(t, 1, decoded[struct{ Pools int }](t, "reset").Pools)
			assert.Len(t, decoded[coordinator.Status](t, "instances").Instances, 1, "reset has left the fleet")
		})
	}
}

func TestResetAdmitsAWaitingCall(t *testing.T) {
	for name, use := range stores {
		t.Run(name, func(t *testing.T) {
			use(t)
			r := join(t, "test")
			require.NoError(t, r.Adaptive().Record429(t.Context(), adaptive.Pool{Provider: "openai", Model: "gpt-4o"}))
			hold(t, r, gpt4o, 2)
			admitted := make(chan error, 1)
			go func() {
				_, err := r.Acquire(t.Context(), gpt4o)
				admitted <- err
			}()
			awaitWaiting(t, 1)

			reset := newProgram(t, "reset", "openai")
			require.NoError(t, reset.Run())
			require.Eventually(t, func() bool { return len(admitted) == 1 }, patience, tick)
			assert.NoError(t, <-admitted)
		})
	}
}

func awaitWaiting(t *testing.T, calls int) {
	t.Helper()
	require.Eventually(t, func() bool {
		out, _, _ := cli("instances")
		return strings.Contains(out, fmt.Sprintf(", %d waiting", calls))
	}, patience, tick)
}

func TestHostileTextStaysText(t *testing.T) {
	const hostile = "x\x1b[2J\a\r\n\t\x7f\u009b\u202e\U000e0001y"
	for name, use := range stores {
		t.Run(name, func(t *testing.T) {
			use(t)
			r := join(t, hostile)
			hold(t, r, resolver.Request{Provider: hostile, Model: hostile, Account: hostile}, 1)
			hold(t, r, resolver.Request{Provider: hostile, Model: hostile, Account: hostile + "2"}, 1)

			outputs := append(everyReport(t, hostile, hostile), output(t, "reset", hostile, hostile), output(t, "limits", "a"+hostile))
			for _, out := range outputs {
				assert.Regexp(t, `\\x1b|\\u001b`, out)
				assert.NotContains(t, out, "\n\t")
				assert.False(t, strings.ContainsFunc(out, func(r rune) bool { return r != '\n' && !unicode.IsPrint(r) }), "%q", out)
			}
			assert.Equal(t, hostile, decoded[coordinator.Status](t, "instances").Instances[0].Label)
		})
	}
}

func TestRedisOutOfReach(t *testing.T) {
	server := testproc.Redis(t, "--requirepass", "secret")
	t.Setenv("PI_COORDINATOR_URL", "redis://:secret@"+server.Addr)
	t.Setenv("PI_COORDINATOR_LOCK_TIMEOUT_MS", "5000")
	assert.NotContains(t, output(t, "instances"), "secret")

	server.Stop()
	t.Setenv("PI_COORDINATOR_LOCK_TIMEOUT_MS", "100")
	for _, line := range []string{"instances", "limits --json", "explain a b", "reset", "watch"} {
		stdout, stderr, code := cli(strings.Fields(line)...)
		assert.Equal(t, exitFailure, code, line)
		assert.Empty(t, stdout, line)
		assert.Contains(t, stderr, "cannot read the shared state", line)
		assert.NotContains(t, stderr, "secret", line)
	}
}
