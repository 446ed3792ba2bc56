package env_test

import (
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/paceline-go/paceline/internal/env"
	"github.com/paceline-go/paceline/internal/setting"
)

// isolate blanks the developer's own settings, and returns a temporary home.
func isolate(t *testing.T) string {
	t.Helper()
	for _, entry := range os.Environ() {
		if name, _, _ := strings.Cut(entry, "="); strings.HasPrefix(name, "PI_") {
			t.Setenv(name, "")
		}
	}
	home := t.TempDir()
	setHome(t, home)
	return home
}

func setHome(t *testing.T, home string) {
	t.Helper()
	t.Setenv("HOME", home)
	t.Setenv("USERPROFILE", home)
}

func readLimits(t *testing.T) env.Limits {
	t.Helper()
	limits, err := env.ReadLimits()
	require.NoError(t, err)
	return limits
}

func readCoordinator(t *testing.T) env.Coordinator {
	t.Helper()
	c, err := env.Source{}.Coordinator()
	require.NoError(t, err)
	return c
}

func TestDefaults(t *testing.T) {
	home := isolate(t)
	assert.Equal(t, env.Limits{
		MaxTotalLLM:           env.Int{Value: 8},
		MaxTotalRequests:      env.Int{Value: 6},
		SubagentParallel:      env.Int{Value: 4},
		TeamParallel:          env.Int{Value: 3},
		TeammateParallel:      env.Int{Value: 6},
		OrchestrationParallel: env.Int{Value: 4},
		Adaptive:              true,
		Predictive:            true,
		Probe:                 true,
		CacheWarmUp:           true,
	}, readLimits(t))
	assert.Equal(t, env.Coordinator{
		Path:              filepath.Join(home, ".pi-coordinator"),
		Poll:              500 * time.Millisecond,
		LockTimeout:       10 * time.Second,
		HeartbeatInterval: 15 * time.Second,
		HeartbeatTimeout:  60 * time.Second,
		WorkStealing:      true,
	}, readCoordinator(t))
}

func TestFirstNameThatIsSetWins(t *testing.T) {
	for _, tt := range []struct {
		names string
		field func(env.Limits) env.Int
	}{
		{"PI_LIMIT_MAX_TOTAL_LLM PI_AGENT_MAX_TOTAL_LLM PI_TOTAL_MAX_LLM", func(l env.Limits) env.Int { return l.MaxTotalLLM }},
		{"PI_LIMIT_MAX_TOTAL_REQUESTS PI_AGENT_MAX_TOTAL_REQUESTS", func(l env.Limits) env.Int { return l.MaxTotalRequests }},
		{"PI_LIMIT_SUBAGENT_PARALLEL PI_AGENT_MAX_PARALLEL_SUBAGENTS", func(l env.Limits) env.Int { return l.SubagentParallel }},
		{"PI_LIMIT_TEAM_PARALLEL PI_AGENT_MAX_PARALLEL_TEAMS", func(l env.Limits) env.Int { return l.TeamParallel }},
		{"PI_LIMIT_TEAMMATE_PARALLEL PI_AGENT_MAX_PARALLEL_TEAMMATES", func(l env.Limits) env.Int { return l.TeammateParallel }},
		{"PI_LIMIT_ORCHESTRATION_PARALLEL PI_AGENT_MAX_CONCURRENT_ORCHESTRATIONS", func(l env.Limits) env.Int { return l.OrchestrationParallel }},
	} {
		names := strings.Fields(tt.names)
		t.Run(names[0], func(t *testing.T) {
			isolate(t)
			for i, name := range names {
				t.Setenv(name, strconv.Itoa(20+i))
			}
			for i, name := range names {
				assert.Equal(t, env.Int{Value: 20 + i, From: name}, tt.field(readLimits(t)))
				t.Setenv(name, " \"\"\r") // as good as unset
			}
			assert.Empty(t, tt.field(readLimits(t)).From)
		})
	}
}

func TestCapsAsPeopleTypeThem(t *testing.T) {
	for want, texts := range map[int][]string{
		8: {"8", " 8 ", "8\r", "\t8\n", `"8"`, "'8'", `" 8 "`, `"'8'"`, "“8”", "\uFEFF8", "8\u200B", "\u00A08", "+8", "008", "8.0"},
		30000: {
			"30000", "30,000", "30_000", "30 000", "30\u202F000", "30'000",
			"30k", "30K", "30 k", "0.03m", "3e4", "3E+04", "30000.000",
		},
		1500:              {"1,500", "1.5k"},
		4100000:           {"4.1M", "4,100,000"},
		2147483647:        {"2147483647"},
		setting.Unlimited: {"unlimited", ` "Unlimited"`},
	} {
		for _, text := range texts {
			got, err := env.ParseCap(text)
			assert.NoError(t, err, "%q", text)
			assert.Equal(t, want, got, "%q", text)
		}
	}
}

func TestBadCaps(t *testing.T) {
	for cause, texts := range map[string][]string{
		"ambiguous":        {"1,5", "1,50", "30.000", "1.500k", "1,5k", "1,500k", "0,500", "1.000.000", "1,000_000", "8 8"},
		"negative":         {"-1", "-2", "-30,000"},
		"too small":        {"0", "0k", "0.0"},
		"not whole":        {"1.5", "0.0001k", "1e-3"},
		"above 2147483647": {"2147483648", "3000m", "1e99"},
		"not a number":     {"eight", "0x10", "8rpm", `"8`, "8 # comment", "k", "NaN", "inf", "1/2", "1e999999999", "true", "--1"},
	} {
		for _, text := range texts {
			_, err := env.ParseCap(text)
			assert.ErrorContains(t, err, cause+": want a whole number", "%q", text)
		}
	}
}

func TestSwitches(t *testing.T) {
	for name, get := range map[string]func(*testing.T) bool{
		"PI_LIMIT_ADAPTIVE_ENABLED":   func(t *testing.T) bool { t.Helper(); return readLimits(t).Adaptive },
		"PI_LIMIT_PREDICTIVE_ENABLED": func(t *testing.T) bool { t.Helper(); return readLimits(t).Predictive },
		"PI_LIMIT_PROBE":              func(t *testing.T) bool { t.Helper(); return readLimits(t).Probe },
		"PI_ENABLE_WORK_STEALING":     func(t *testing.T) bool { t.Helper(); return readCoordinator(t).WorkStealing },
		"PI_DEBUG_COORDINATOR":        func(t *testing.T) bool { t.Helper(); return readCoordinator(t).Debug },
	} {
		t.Run(name, func(t *testing.T) {
			isolate(t)
			for text, want := range map[string]bool{
				"1": true, "true": true, "YES": true, "'On'\r": true,
				"0": false, "False": false, "no": false, "OFF": false,
			} {
				t.Setenv(name, text)
				assert.Equal(t, want, get(t), "%q", text)
			}
		})
	}
}

func TestErrorsNameEveryBadVariable(t *testing.T) {
	isolate(t)
	t.Setenv("PI_TOTAL_MAX_LLM", "1,5")
	t.Setenv("PI_LIMIT_PROBE", "\x1b[2Jmaybe")

	_, err := env.ReadLimits()
	assert.EqualError(t, err,
		`PI_TOTAL_MAX_LLM is "1,5"; ambiguous: want a whole number of at least 1, such as 8, 30,000 or 30k, or "unlimited"`+"\n"+
			`PI_LIMIT_PROBE is "\x1b[2Jmaybe"; want 1, true, yes or on, or 0, false, no or off`)
	var bad *env.Error
	require.ErrorAs(t, err, &bad)
	assert.Equal(t, "PI_TOTAL_MAX_LLM", bad.Name)
}

func TestDurations(t *testing.T) {
	isolate(t)
	t.Setenv("PI_COORDINATOR_LOCK_TIMEOUT_MS", "2,500")
	t.Setenv("PI_COORDINATOR_HEARTBEAT_MS", "100")
	t.Setenv("PI_HEARTBEAT_TIMEOUT_MS", "300")
	c := readCoordinator(t)
	assert.Equal(t, 2500*time.Millisecond, c.LockTimeout)
	assert.Equal(t, 100*time.Millisecond, c.HeartbeatInterval)
	assert.Equal(t, 300*time.Millisecond, c.HeartbeatTimeout)

	t.Setenv("PI_HEARTBEAT_INTERVAL_MS", "200")
	assert.Equal(t, 200*time.Millisecond, readCoordinator(t).HeartbeatInterval)

	for _, text := range []string{"1500", "1.5k", "1500ms", "1,500 MS", "1.5s", "1.5 s"} {
		t.Setenv("PI_COORDINATOR_POLL_MS", text)
		assert.Equal(t, 1500*time.Millisecond, readCoordinator(t).Poll, "%q", text)
	}
	for _, text := range []string{"0", "-1", "1m", "1h", "0.5", "s", "1,5s", "unlimited", "99999999999999999999"} {
		t.Setenv("PI_COORDINATOR_POLL_MS", text)
		_, err := env.Source{}.Coordinator()
		assert.ErrorContains(t, err, "PI_COORDINATOR_POLL_MS is "+strconv.Quote(text))
	}
}

func TestHeartbeatTimeoutMustExceedInterval(t *testing.T) {
	isolate(t)
	for _, tt := range []struct{ interval, timeout, want string }{
		{"", "15000", `PI_HEARTBEAT_TIMEOUT_MS is "15000"; want more than the heartbeat interval of 15000 ms (PI_HEARTBEAT_INTERVAL_MS)`},
		{"60s", "", `PI_HEARTBEAT_INTERVAL_MS is "60s"; want less than the heartbeat timeout of 60000 ms (PI_HEARTBEAT_TIMEOUT_MS)`},
		{"x", "100", `PI_HEARTBEAT_INTERVAL_MS is "x"; not a number: want a whole number of milliseconds of at least 1, such as 500, 15,000 or 15s`},
	} {
		t.Setenv(env.HeartbeatInterval, tt.interval)
		t.Setenv(env.HeartbeatTimeout, tt.timeout)
		_, err := env.Source{}.Coordinator()
		assert.EqualError(t, err, tt.want)
	}
	t.Setenv(env.HeartbeatInterval, "")
	t.Setenv(env.HeartbeatTimeout, "15001")
	assert.Equal(t, 15001*time.Millisecond, readCoordinator(t).HeartbeatTimeout)
}

func TestPath(t *testing.T) {
	home := isolate(t)
	t.Chdir(home)
	for text, want := range map[string]string{
		"~":               home,
		"\"~/My Dir/\"\r": filepath.Join(home, "My Dir"),
		"state/~":         filepath.Join(home, "state", "~"),
	} {
		t.Setenv("PI_COORDINATOR_PATH", text)
		assert.Equal(t, want, readCoordinator(t).Path)
	}
	for text, want := range map[string]string{"~other/state": "~ stands alone", "memory:": "belongs in PI_COORDINATOR_URL"} {
		t.Setenv("PI_COORDINATOR_PATH", text)
		_, err := env.Source{}.Coordinator()
		assert.ErrorContains(t, err, want)
	}
}

func TestNoHomeDirectory(t *testing.T) {
	isolate(t)
	setHome(t, "")
	assert.Empty(t, readCoordinator(t).Path)

	t.Setenv(env.CoordinatorPath, "~/state")
	_, err := env.Source{}.Coordinator()
	assert.ErrorContains(t, err, `PI_COORDINATOR_PATH is "~/state"; want a path without ~, as there is no home directory`)
}

func TestURL(t *testing.T) {
	isolate(t)
	for text, want := range map[string]string{
		"memory:":                         "memory:",
		"Memory":                          "memory:",
		"memory://":                       "memory:",
		"'redis://cache.test:6379/2'\r":   "redis://cache.test:6379/2",
		"REDISS://App:Pa%2Fss@cache.test": "rediss://App:Pa%2Fss@cache.test",
	} {
		t.Setenv("PI_COORDINATOR_URL", text)
		assert.Equal(t, want, readCoordinator(t).URL)
	}
}

func TestPasswordsStayOutOfErrors(t *testing.T) {
	for _, name := range []string{env.CoordinatorURL, env.CoordinatorPath} {
		isolate(t)
		for _, text := range []string{
			"http://app:hunter2@cache.test",
			"redis://app:hunter2%zz@cache.test",
			"redis://app:hunter2",
			"redis://app:12/hunter2@cache.test",
			"redis://app:12#hunter2@cache.test",
			"redis://app:12?hunter2@cache.test",
			"redis://cache.test:port?password=hunter2",
			"hunter2@://cache.test",
		} {
			t.Setenv(name, text)
			_, err := env.Source{}.Coordinator()
			var bad *env.Error
			require.ErrorAs(t, err, &bad, "%q", text)
			assert.Equal(t, name, bad.Name)
			assert.NotContains(t, err.Error(), "hunter2")
		}
	}
}

func FuzzParseCap(f *testing.F) {
	for _, seed := range []string{"8", "30,000", "1.5k", "'unlimited'", "3e4", "-1", "\uFEFF\"1 000\""} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		n, err := env.ParseCap(text)
		if err != nil || n == setting.Unlimited {
			return
		}
		assert.Positive(t, n)
		if plain, err := strconv.Atoi(text); err == nil {
			assert.Equal(t, plain, n)
		}
	})
}
