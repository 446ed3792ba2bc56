//go:build unix

package main

import (
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/paceline-go/paceline/cmd/paceline/internal/proxy"
	"github.com/paceline-go/paceline/internal/rig/fakellm"
)

func init() { sigUser1 = syscall.SIGUSR1 }

// useUpstream points the variables at a URL, or unsets them.
func useUpstream(t *testing.T, url string) {
	t.Helper()
	for _, sdk := range sdkVariables {
		for _, name := range slices.Concat([]string{sdk.variable}, sdk.older, sdk.overrules) {
			t.Setenv(name, "")
		}
	}
	for _, name := range []string{"GEMINI_API_KEY", "GOOGLE_GENAI_USE_GCA", "GOOGLE_GENAI_USE_VERTEXAI", "ANTHROPIC_PROFILE"} {
		t.Setenv(name, "")
	}
	t.Setenv("ANTHROPIC_CONFIG_DIR", t.TempDir())
	t.Setenv("GEMINI_CLI_HOME", t.TempDir())
	if url != "" {
		t.Setenv("OPENAI_BASE_URL", url+"/v1")
		t.Setenv("ANTHROPIC_BASE_URL", url)
		t.Setenv("GOOGLE_GEMINI_BASE_URL", url+"/")
	}
}

// useProvider gives runs a state and an upstream, whose calls are of 10 tokens in and 16 out.
func useProvider(t *testing.T) (*fakellm.Provider, state) {
	t.Helper()
	provider := fakellm.New(fakellm.Config{OnRequest: func(e fakellm.Event) {
		assert.NotRegexp(t, `(?i)paceline|[A-Z2-7]{26}`, fmt.Sprint(e.Request.URL, e.Request.Header))
	}})
	server := httptest.NewServer(provider)
	t.Cleanup(server.Close)
	useUpstream(t, server.URL)
	return provider, useDirectory(t)
}

// usePrices makes each such call cost a dollar.
func usePrices(t *testing.T) {
	t.Helper()
	file := filepath.Join(t.TempDir(), "limits.json")
	text := `{"hosts": {"127.0.0.1": "local"}, "prices": {"local": {"*": {"input": 0, "output": 62500}}}}`
	require.NoError(t, os.WriteFile(file, []byte(text), 0o600))
	t.Setenv("PI_PROVIDER_LIMITS_FILE", file)
}

// words splits a command line, in which "client" and "paceline" stand for this binary as either.
func words(t *testing.T, line string) (args []string) {
	t.Helper()
	self, err := os.Executable()
	require.NoError(t, err)
	for word := range strings.FieldsSeq(line) {
		switch word {
		case asClient:
			args = append(args, self, word)
		case "paceline":
			args = append(args, self)
		default:
			args = append(args, word)
		}
	}
	return args
}

func ran(t *testing.T, line string) (stdout, stderr string) {
	t.Helper()
	p := newProgram(t, words(t, line)...)
	require.NoError(t, p.Run(), &p.stderr)
	return p.stdout.String(), p.stderr.String()
}

func TestRunServesEachProviderAndSumsUp(t *testing.T) {
	provider, _ := useProvider(t)
	provider.Script(fakellm.Reply{Status: 429, Header: http.Header{"Retry-After-Ms": {"300"}}})
	stdout, stderr := ran(t, "run -- client openai anthropic gemini")
	assert.Equal(t, "200 200 200 ", stdout)
	assert.Regexp(t, `^paceline: 3 calls, [1-9] waits? \(up to [\d.]+s a call\), 1 refusal, 78 tokens\n$`, stderr)
	assert.Contains(t, output(t, "instances"), "No instance is running")
}

func TestRunWarnsIfNoCallCame(t *testing.T) {
	_, s := useProvider(t)
	_, stderr := ran(t, "run true")
	assert.Equal(t, "paceline: no call came through this run, so none was limited by it; does the program ignore OPENAI_BASE_URL, ANTHROPIC_BASE_URL, GOOGLE_GEMINI_BASE_URL?\n", stderr)
	assert.NoDirExists(t, s.name)
}

func TestRunFailsBeforeTheProgramStarts(t *testing.T) {
	for _, c := range []struct {
		flags, variable, value, want string
		code                         int
	}{
		{"--budget 5", "PI_PROVIDER_LIMITS_FILE", "", "--budget needs the prices of models", exitFailure},
		{"--budget 0", "PI_PROVIDER_LIMITS_FILE", "", "want more than 0 dollars", exitUsage},
		{"--budget=", "PI_PROVIDER_LIMITS_FILE", "", "want dollars", exitUsage},
		{"--providers opnai", "PI_PROVIDER_LIMITS_FILE", "", `did you mean "openai"?`, exitUsage},
		{"--providers=", "PI_PROVIDER_LIMITS_FILE", "", "want some of openai, anthropic, gemini, vertex, azure", exitUsage},
		{"--priority first", "PI_PROVIDER_LIMITS_FILE", "", "background, low", exitUsage},
		{"", "OPENAI_BASE_URL", "sk-secret", "OPENAI_BASE_URL must be an http:// or https:// URL", exitFailure},
		{"", "PI_LIMIT_MAX_TOTAL_LLM", "many", `PI_LIMIT_MAX_TOTAL_LLM is "many"`, exitFailure},
	} {
		useProvider(t)
		t.Setenv(c.variable, c.value)
		p := newProgram(t, words(t, "run "+c.flags+" -- echo started")...)
		require.NoError(t, p.Start())
		assert.Equal(t, c.code, p.exitCode(), c.want)
		assert.Empty(t, p.stdout.String())
		assert.Contains(t, p.stderr.String(), c.want)
		assert.NotContains(t, p.stderr.String(), "secret")
	}
}

// startIdleRun returns the OpenAI base URL of a run that lasts as long as the test.
func startIdleRun(t *testing.T, flags string) string {
	t.Helper()
	p := newProgram(t, append(words(t, "run "+flags+" -- sh -c"), `echo "$OPENAI_BASE_URL"; cat`)...)
	input, err := p.StdinPipe()
	require.NoError(t, err)
	t.Cleanup(func() { input.Close() })
	require.NoError(t, p.Start())
	p.stdout.await(t, "\n")
	return strings.TrimSuffix(p.stdout.String(), "/v1\n")
}

func TestARunServesOnlyItsOwnURLs(t *testing.T) {
	provider, _ := useProvider(t)
	first, second := startIdleRun(t, ""), startIdleRun(t, "")
	assert.Regexp(t, `^http://127\.0\.0\.1:\d+/paceline/run/[A-Z2-7]{26}/openai$`, first)
	origin, path, _ := strings.Cut(first, "/paceline/")
	_, otherPath, _ := strings.Cut(second, "/paceline/")
	for _, base := range []string{origin, origin + "/openai", origin + "/paceline/" + otherPath, strings.TrimSuffix(first, "/openai") + "X/openai"} {
		assert.Equal(t, http.StatusUnauthorized, (<-begin(t, base)).status, base)
	}
	assert.Zero(t, provider.Stats().Accepted)
	assert.Equal(t, http.StatusOK, (<-begin(t, first, "Referer", first, "X-Note", url.QueryEscape(path))).status)
}

func TestARunUsesTheKeysOfRoutesWithNoOtherSecret(t *testing.T) {
	useUpstream(t, useRoute(t))
	t.Setenv("PI_PROXY_SECRET", "")
	stdout, _ := ran(t, "run -- client openai")
	assert.Equal(t, "200 ", stdout)
}

func TestRunsPriority(t *testing.T) {
	useDirectory(t)
	t.Setenv("PI_LIMIT_MAX_TOTAL_LLM", "1")
	upstream := newGate()
	server := httptest.NewServer(upstream)
	t.Cleanup(server.Close)
	useUpstream(t, server.URL)
	usual, urgent := startIdleRun(t, ""), startIdleRun(t, "--priority high")

	begin(t, usual)
	upstream.next(t)
	begin(t, usual, "X-Name", "early")
	awaitWaiting(t, 1)
	begin(t, urgent, "X-Name", "urgent")
	awaitWaiting(t, 2)
	assert.Contains(t, output(t, "instances"), "run sh")
	for _, want := range []string{"urgent", "early"} {
		upstream.finish <- struct{}{}
		assert.Equal(t, want, upstream.next(t))
	}
}

func TestRunsBudgetIsItsOwnAndLeavesNoRecord(t *testing.T) {
	provider, _ := useProvider(t)
	usePrices(t)
	for range 2 {
		stdout, stderr := ran(t, "run --budget $2.50 -- client openai anthropic openai")
		assert.Equal(t, "200 200 402 ", stdout)
		assert.Regexp(t, `^paceline: 3 calls, .*, 1 refusal \(1 by Paceline\), 52 tokens, \$2.00\n$`, stderr)
	}
	assert.Equal(t, 4, provider.Stats().Accepted)
	assert.NotRegexp(t, `BUDGET|BALANCE|run \d`, output(t, "usage"))
	assert.Contains(t, output(t, "usage"), "4 calls")
}

// With one slot in all, a call that was admitted twice would wait for itself.
func TestAProgramThatEmbedsPacelineIsAdmittedOnce(t *testing.T) {
	for line, want := range map[string]struct{ stdout, stderr string }{
		"run -- client -embeds openai anthropic":                       {"200 200 ", "2 calls"},
		"run -- client -embeds -permit openai":                         {"200 ", "1 call"},
		"run --budget 1 -- client -embeds openai openai":               {"200 402 ", "$1.00"},
		"run -- client -embeds -tokens 40 openai openai":               {"200 402 ", "26 tokens"},
		"run -- paceline run -- client -embeds openai":                 {"200 ", "1 call, counted by the run around this one"},
		"run --budget 9 paceline run --budget 1 client openai openai":  {"200 402 ", "$1.00"},
		"run --budget 1 paceline run --budget 9 client openai gemini ": {"200 402 ", "$1.00"},
	} {
		t.Run(line, func(t *testing.T) {
			useProvider(t)
			usePrices(t)
			t.Setenv("PI_LIMIT_MAX_TOTAL_LLM", "1")
			stdout, stderr := ran(t, line)
			assert.Equal(t, want.stdout, stdout)
			assert.Contains(t, stderr, want.stderr)
			assert.NotContains(t, output(t, "limits"), "127.0.0.1", "the run's own address has no pool")
		})
	}
}

func TestRunPassesArgumentsAndStreams(t *testing.T) {
	useProvider(t)
	p := newProgram(t, "run", "sh", "-c", `cat; printf '[%s]' "$@"; echo trouble >&2; exit 7`, "sh", "--priority", "", "a b", "--", "-h")
	p.Stdin = strings.NewReader("input ")
	require.NoError(t, p.Start())
	assert.Equal(t, 7, p.exitCode())
	assert.Equal(t, "input [--priority][][a b][--][-h]", p.stdout.String())
	assert.Regexp(t, `^trouble\npaceline: no call`, p.stderr.String())
}

func TestRunEndsAsTheProgramDoes(t *testing.T) {
	useProvider(t)
	for want, command := range map[string][]string{
		"exit status 127":    {"no-such-program"},
		"exit status 126":    {t.TempDir()},
		"signal: terminated": {"sh", "-c", "kill -TERM $$"},
		"signal: killed":     {"sh", "-c", "kill -KILL $$"},
		"exit status 142":    {"sh", "-c", "kill -ALRM $$"},
	} {
		p := newProgram(t, append([]string{"run", "--"}, command...)...)
		assert.EqualError(t, p.Run(), want)
		assert.Regexp(t, `^paceline: .+\n$`, p.stderr.String())
	}
}

func TestRunPassesSignalsOnAndServesUntilTheProgramEnds(t *testing.T) {
	useProvider(t)
	p := newProgram(t, words(t, "run -- client -signals openai")...)
	p.SysProcAttr = &syscall.SysProcAttr{Setsid: true} // away from the terminal of whoever runs the tests
	require.NoError(t, p.Start())
	want := "ready\n"
	for _, signal := range []syscall.Signal{syscall.SIGINT, syscall.SIGINT, syscall.SIGQUIT, syscall.SIGTERM} {
		p.stdout.await(t, want)
		require.NoError(t, p.Process.Signal(signal))
		want += signal.String() + "\n"
	}
	assert.Equal(t, exitOK, p.exitCode())
	assert.Equal(t, want+"200 ", p.stdout.String())
}

func TestASignalToTheGroupArrivesOnce(t *testing.T) {
	useProvider(t)
	p := newProgram(t, words(t, "run -- client -signals")...)
	p.SysProcAttr = &syscall.SysProcAttr{Setsid: true}
	require.NoError(t, p.Start())
	want := "ready\n"
	p.stdout.await(t, want)
	for _, signal := range []syscall.Signal{syscall.SIGINT, syscall.SIGHUP, syscall.SIGQUIT} {
		require.NoError(t, syscall.Kill(-p.Process.Pid, signal))
		want += signal.String() + "\n"
		p.stdout.await(t, want)

		// Once this has been passed on, a copy of the first would have been too.
		require.Eventually(t, func() bool {
			assert.NoError(t, p.Process.Signal(syscall.SIGUSR1))
			return strings.Contains(p.stderr.String(), "after "+signal.String())
		}, patience, 100*time.Millisecond)
	}
	require.NoError(t, p.Process.Signal(syscall.SIGTERM))
	assert.Equal(t, exitOK, p.exitCode())
	assert.Equal(t, want+"terminated\n", p.stdout.String())
}

func TestRunKeepsTheExitCodeWhenNobodyReadsItsErrors(t *testing.T) {
	useProvider(t)
	p := newProgram(t, "run", "sh", "-c", `sh -c 'kill -PIPE $$'; test $? = 141 && exit 3`)
	r, w, err := os.Pipe()
	require.NoError(t, err)
	require.NoError(t, r.Close())
	defer w.Close()
	p.Stderr = w
	assert.EqualError(t, p.Run(), "exit status 3")
}

func TestRunTakesAFileOfTextForAShellScript(t *testing.T) {
	useProvider(t)
	for text, want := range map[string]string{"exit $1\n": "exit status 5", "\x7fELF\x00\x00": "exit status 126"} {
		path := filepath.Join(t.TempDir(), "program")
		require.NoError(t, os.WriteFile(path, []byte(text), 0o700))
		assert.EqualError(t, newProgram(t, "run", path, "5").Run(), want)
	}
}

func TestRunSaysWhatItChangedIfTheProgramFailsWithoutACall(t *testing.T) {
	useProvider(t)
	p := newProgram(t, "run", "--providers", "Google, openai", "false")
	require.Error(t, p.Run())
	assert.Regexp(t, `^paceline: no call came .* had set GOOGLE_GEMINI_BASE_URL, OPENAI_BASE_URL[,;].* --providers\n$`, p.stderr.String())
	assert.NotContains(t, p.stderr.String(), "ANTHROPIC")
}

func TestSummary(t *testing.T) {
	useUpstream(t, "http://provider.test")
	bases, err := readBaseURLs(sdkVariables, nil, io.Discard)
	require.NoError(t, err)
	assert.Equal(t, "1 call, 0 waits, 0 refusals, 26 tokens", summary(proxy.Totals{Calls: 1, Tokens: 26}, bases))
	assert.Equal(t, "1,200 calls, 37 waits (up to 41.3s a call), 3 refusals (1 by Paceline), 15,300 tokens, $0.12",
		summary(proxy.Totals{Calls: 1200, Waits: 37, Longest: 41_260e6, Refusals: 3, OwnRefusals: 1, Tokens: 15_300, Dollars: 0.12}, bases))
}

func TestRunSaysIfTheProgramTriedTLS(t *testing.T) {
	useProvider(t)
	p := newProgram(t, words(t, "run -- client openai secure")...)
	require.Error(t, p.Run())
	assert.Regexp(t, `paceline: the program tried TLS .* --providers\npaceline: 1 call`, p.stderr.String())
}

func TestRunFindsAProgramByARelativePath(t *testing.T) {
	useProvider(t)
	t.Chdir(t.TempDir())
	t.Setenv("PATH", "bin:"+os.Getenv("PATH"))
	require.NoError(t, os.Mkdir("bin", 0o700))
	require.NoError(t, os.WriteFile("bin/agent", []byte("exit 5\n"), 0o700))
	assert.EqualError(t, newProgram(t, "run", "agent").Run(), "exit status 5")
}
