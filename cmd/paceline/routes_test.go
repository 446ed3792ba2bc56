//go:build unix

package main

import (
	"fmt"
	"io"
	"net/http"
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

const secret = "the-secret-of-the-proxy"

// useRoute writes a limits file with a route for fake-model, whose first target has a dead key.
// It returns the URL of the provider.
func useRoute(t *testing.T) string {
	t.Helper()
	useDirectory(t)
	provider := fakellm.New(fakellm.Config{})
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		assert.NotRegexp(t, secret+"|Paceline-", fmt.Sprint(r.URL, r.Header))
		if r.Header.Get("Authorization") != "Bearer key-of-west" {
			w.WriteHeader(http.StatusUnauthorized)
			return
		}
		provider.ServeHTTP(w, r)
	}))
	t.Cleanup(server.Close)
	file := filepath.Join(t.TempDir(), "limits.json")
	text := `{"routes": [{"url": "@/v1", "model": "fake-model", "targets": [
		{"name": "east", "url": "@/v1", "keyEnv": "EAST_KEY"}, {"name": "west", "url": "@/v1", "keyEnv": "WEST_KEY", "rank": 1}]}]}`
	require.NoError(t, os.WriteFile(file, []byte(strings.ReplaceAll(text, "@", server.URL)), 0o600))
	for name, value := range map[string]string{"PI_PROVIDER_LIMITS_FILE": file, "EAST_KEY": "key-of-east", "WEST_KEY": "key-of-west", "PI_PROXY_SECRET": secret} {
		t.Setenv(name, value)
	}
	return server.URL
}

func TestProxyWithKeysRefusesToStart(t *testing.T) {
	for _, tt := range []struct{ name, value, want string }{
		{"PI_PROXY_SECRET", "", "set PI_PROXY_SECRET"},
		{"PI_PROXY_SECRET", "short", "at least 16 characters"},
		{"WEST_KEY", "", "the variable WEST_KEY is not set"},
	} {
		useRoute(t)
		t.Setenv(tt.name, tt.value)
		_, stderr, code := cli("proxy", "--listen", "0")
		assert.Equal(t, exitFailure, code)
		assert.Contains(t, stderr, tt.want)
		output(t, "limits") // which needs neither
	}
}

func TestProxyServesRoutes(t *testing.T) {
	useRoute(t)
	p := newProgram(t, "proxy", "--listen", "0", "--verbose")
	require.NoError(t, p.Start())
	p.stdout.await(t, "\n")
	call := func(model, key string, header ...string) reply {
		got, err := send(t.Context(), &http.Transport{DisableKeepAlives: true}, fakellm.Call{BaseURL: strings.Fields(p.stdout.String())[1], Model: model, Key: key}, header...)
		require.NoError(t, err)
		return got
	}

	assert.Contains(t, call("", secret+"x").body, "bad_secret")
	got := call("", secret, proxy.SessionHeader, "chat")
	assert.Equal(t, http.StatusOK, got.status)
	assert.Equal(t, "west", got.header.Get(proxy.TargetHeader))
	assert.Equal(t, http.StatusUnauthorized, call("unrouted", secret).status)
	assert.Equal(t, http.StatusOK, call("unrouted", "key-of-west", proxy.SecretHeader, secret).status)

	p.stderr.await(t, "moved from target east to west")
	for _, report := range []string{output(t, "limits"), output(t, "watch", "--count", "1")} {
		assert.Regexp(t, `targets east key rejected, probe .*/fake-model status 401 west healthy`, squeezed(report))
		assert.NotContains(t, report+p.stderr.String(), "key-of-")
	}
	assert.Len(t, decoded[limitsReport](t, "limits").Targets, 2)

	req, err := http.NewRequestWithContext(t.Context(), http.MethodGet, strings.Fields(p.stdout.String())[1]+proxy.MetricsPath, nil)
	require.NoError(t, err)
	req.Header.Set(proxy.SecretHeader, secret)
	resp, err := (&http.Transport{DisableKeepAlives: true}).RoundTrip(req)
	require.NoError(t, err)
	defer resp.Body.Close()
	metrics, err := io.ReadAll(resp.Body)
	require.NoError(t, err)
	assert.Subset(t, strings.Split(string(metrics), "\n"), []string{
		`paceline_proxy_target_attempts_total{target="west"} 1`,
		`paceline_proxy_target_up{target="east"} 0`,
		`paceline_proxy_target_up{target="west"} 1`,
	})
}
