package dialect

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
)

func TestProvidersThatGoByHost(t *testing.T) {
	for host, short := range map[string]string{
		"api.cohere.ai": "cohere", "api.cloudflare.com": "cloudflare", "router.huggingface.co": "huggingface",
		"dashscope-intl.aliyuncs.com": "alibaba", "coding.dashscope.aliyuncs.com": "alibaba", "open.bigmodel.cn": "zai",
		"api.moonshot.ai": "moonshot", "api.minimax.io": "minimax", "api.voyageai.com": "voyage",
		"api.fireworks.ai": "fireworks", "api.perplexity.ai": "perplexity", "127.0.0.2:11434": "ollama",
	} {
		c := Identify(post(t, "https://"+host), nil, Options{})
		assert.Equal(t, host, c.Provider)
		assert.Equal(t, []string{host, short}, Names(c.Provider))
		assert.Equal(t, host, MainHost(host))
		assert.Empty(t, MainHost(short), "a pool that is named by hand keeps its key")
		assert.Equal(t, anthropicRule, RuleFor(host, Messages))
	}
	for _, name := range []string{"openai", "api.openai.com", "localhost:8080", "gpu.test:11434", "oss.aliyuncs.com", "cohere", "", "."} {
		assert.Equal(t, []string{name}, Names(name))
	}
}

func TestLocalOllamaIsOneHost(t *testing.T) {
	const want = "localhost:11434"
	named := Options{ProviderOf: func(host string) string { return map[string]string{want: "mine"}[host] }}
	for _, host := range []string{"LocalHost", "localhost.", "127.0.0.1", "[::1]", "0.0.0.0"} {
		req := post(t, "http://"+host+":11434/api/chat")
		spelled := strings.ToLower(host) + ":11434"
		assert.Equal(t, Call{Provider: want, Host: want, API: Native, Older: Name{Provider: spelled, Host: spelled}}, Identify(req, nil, Options{}))
		assert.Equal(t, "mine", Identify(req, nil, named).Provider)
	}
}
