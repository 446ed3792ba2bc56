//go:build unix

package main

import (
	"fmt"
	"net"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/paceline-go/paceline/cmd/paceline/internal/proxy"
	"github.com/paceline-go/paceline/internal/rig/fakellm"
)

func TestRunsVariables(t *testing.T) {
	const root = "http://127.0.0.1:1/paceline/run/S"
	type values = map[string]string
	noOpenAI := values{"OPENAI_BASE_URL": "", "ANTHROPIC_BASE_URL": root + "/anthropic"}
	for name, c := range map[string]struct {
		set, files, want values // a variable that is wanted empty is left alone
		command          string
		upstreams        string
		warning          string
	}{
		"defaults": {
			want: values{
				"OPENAI_BASE_URL": root + "/openai/v1", "ANTHROPIC_BASE_URL": root + "/anthropic", "GOOGLE_GEMINI_BASE_URL": root + "/gemini",
				"GOOGLE_VERTEX_BASE_URL": "", "AZURE_OPENAI_ENDPOINT": "", "OPENAI_API_BASE": "", "NO_PROXY": "", "GEMINI_CLI_AUTH_OVERRIDE": "",
			},
			upstreams: "[{openai https://api.openai.com} {anthropic https://api.anthropic.com} {gemini https://generativelanguage.googleapis.com}]",
		},
		"already set": {
			set:       values{"OPENAI_BASE_URL": " https://me:pw@gateway.test/a%2Fb/v1/?x=1\r", "GOOGLE_VERTEX_BASE_URL": "https://vertex.test"},
			want:      values{"OPENAI_BASE_URL": "http://me:pw@127.0.0.1:1/paceline/run/S/openai/a%2Fb/v1/?x=1", "GOOGLE_VERTEX_BASE_URL": root + "/vertex"},
			upstreams: "{openai https://gateway.test}",
		},
		"an older name alone": {
			set:       values{"OPENAI_API_BASE": "https://gateway.test/v1"},
			want:      values{"OPENAI_API_BASE": root + "/openai-api-base/v1", "OPENAI_BASE_URL": ""},
			upstreams: "[{openai-api-base https://gateway.test} {anthropic",
			warning:   "paceline: OPENAI_BASE_URL stays unset, since it would overrule OPENAI_API_BASE; clients that read no other name are not limited\n",
		},
		"both names": {
			set:       values{"OPENAI_BASE_URL": "https://a.test", "OPENAI_API_BASE": "https://b.test"},
			upstreams: "[{openai https://a.test} {openai-api-base https://b.test} ",
		},
		"an older name that wins anyway": {
			set:  values{"ANTHROPIC_API_URL": "https://gateway.test"},
			want: values{"ANTHROPIC_API_URL": root + "/anthropic-api-url", "ANTHROPIC_BASE_URL": root + "/anthropic"},
		},
		"an older name for the provider itself": {
			set:  values{"OPENAI_API_BASE": "https://api.openai.com/v1/"},
			want: values{"OPENAI_API_BASE": root + "/openai-api-base/v1/", "OPENAI_BASE_URL": root + "/openai/v1"},
		},
		"an older name without a URL": {
			set: values{"GEMINI_API_BASE": "my gateway"}, want: values{"GEMINI_API_BASE": ""},
			warning: "paceline: GEMINI_API_BASE must be an http:// or https:// URL for its calls to be limited\n",
		},
		"Azure": {
			set:       values{"AZURE_OPENAI_ENDPOINT": "https://azure.test/"},
			want:      values{"AZURE_OPENAI_ENDPOINT": root + "/azure/", "OPENAI_BASE_URL": ""},
			upstreams: "{azure https://azure.test}", warning: "overrule AZURE_OPENAI_ENDPOINT;",
		},
		"Azure's endpoint in the code": {set: values{"AZURE_OPENAI_API_KEY": "secret"}, want: noOpenAI, warning: "overrule AZURE_OPENAI_API_KEY;"},
		"aider's flag":                 {command: "aider --openai-api-base=https://secret.test", want: noOpenAI, warning: "overrule --openai-api-base;"},
		"LangSmith's gateway": {
			set: values{"LANGSMITH_GATEWAY": "true"}, want: values{"OPENAI_BASE_URL": "", "ANTHROPIC_BASE_URL": ""}, warning: "overrule LANGSMITH_GATEWAY;",
		},
		"LangSmith's gateway turned off": {set: values{"LANGSMITH_GATEWAY": "False"}, want: values{"OPENAI_BASE_URL": root + "/openai/v1"}},
		"a gateway in .env": {
			files: values{".env": "\ufeffexport  OPENAI_BASE_URL = 'https://secret.test/v1'\r\n"}, want: noOpenAI, warning: "overrule OPENAI_BASE_URL in /",
		},
		"an older name in .env.local": {files: values{".env.local": "A=1\nOPENAI_API_BASE=https://secret.test"}, want: noOpenAI, warning: "/.env.local;"},
		"nothing to overrule in .env": {
			files: values{".env": "# OPENAI_BASE_URL=https://a.test\nOPENAI_API_BASE= # none\nOPENAI_BASE_URL=\"https://api.openai.com/v1\" # usual\n"},
			want:  values{"OPENAI_BASE_URL": root + "/openai/v1"},
		},
		"a profile of Anthropic's": {
			files: values{"active_config": "work\n", "configs/work.json": `{"base_url": "https://secret.test"}`},
			want:  values{"ANTHROPIC_BASE_URL": "", "OPENAI_BASE_URL": root + "/openai/v1"}, warning: "/configs/work.json;",
		},
		"Gemini CLI with a key":         {set: values{"GEMINI_API_KEY": "secret"}, want: values{"GEMINI_CLI_AUTH_OVERRIDE": "gemini-api-key"}},
		"Gemini CLI with a key in .env": {files: values{".gemini/.env": "GEMINI_API_KEY=secret"}, want: values{"GEMINI_CLI_AUTH_OVERRIDE": "gemini-api-key"}},
		"Gemini CLI signed in": {
			set: values{"GEMINI_API_KEY": "secret"}, want: values{"GEMINI_CLI_AUTH_OVERRIDE": ""},
			files: values{".gemini/settings.json": `{"security": {"auth": {"selectedType": "oauth-personal"}}}`},
		},
		"an HTTP proxy": {
			set:  values{"http_proxy": "http://proxy.test", "no_proxy": "corp.test"},
			want: values{"NO_PROXY": "corp.test,127.0.0.1", "no_proxy": "corp.test,127.0.0.1"},
		},
	} {
		t.Run(name, func(t *testing.T) {
			useUpstream(t, "")
			for _, name := range []string{"HTTP_PROXY", "HTTPS_PROXY", "ALL_PROXY", "NO_PROXY"} {
				t.Setenv(name, "")
				t.Setenv(strings.ToLower(name), "")
			}
			for name, value := range c.set {
				t.Setenv(name, value)
			}
			dir := t.TempDir()
			t.Setenv("ANTHROPIC_CONFIG_DIR", dir)
			t.Setenv("GEMINI_CLI_HOME", dir)
			for name, text := range c.files {
				require.NoError(t, os.MkdirAll(filepath.Dir(filepath.Join(dir, name)), 0o700))
				require.NoError(t, os.WriteFile(filepath.Join(dir, name), []byte(text), 0o600))
			}
			require.NoError(t, os.MkdirAll(filepath.Join(dir, "src", ".env"), 0o700)) // a virtualenv
			t.Chdir(filepath.Join(dir, "src"))

			var warnings strings.Builder
			bases, err := readBaseURLs(sdkVariables, strings.Fields(c.command), &warnings)
			require.NoError(t, err)
			assert.Contains(t, warnings.String(), c.warning)
			assert.Equal(t, c.warning == "", warnings.Len() == 0, warnings.String())
			assert.NotContains(t, warnings.String(), "secret")
			assert.Contains(t, fmt.Sprint(bases.upstreams()), c.upstreams)

			got := values{}
			for _, entry := range bases.changes(&proxy.Proxy{Secret: "S", Run: &proxy.Run{}}, &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1), Port: 1}) {
				name, value, _ := strings.Cut(entry, "=")
				got[name] = value
			}
			for name, want := range c.want {
				assert.Equal(t, want, got[name], name)
			}
		})
	}
}

func TestAnOlderNamesCallsGoToItsOwnHost(t *testing.T) {
	provider, _ := useProvider(t)
	gateway := fakellm.New(fakellm.Config{})
	server := httptest.NewServer(gateway)
	t.Cleanup(server.Close)
	t.Setenv("OPENAI_API_BASE", server.URL+"/v1")
	stdout, stderr := ran(t, "run -- client older older openai")
	assert.Equal(t, "200 200 200 ", stdout)
	assert.Contains(t, stderr, "3 calls")
	assert.Equal(t, []int{2, 1}, []int{gateway.Stats().Accepted, provider.Stats().Accepted})
}
