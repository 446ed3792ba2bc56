package dialect

import (
	"testing"

	"github.com/stretchr/testify/assert"
)

func TestUndated(t *testing.T) {
	for model, want := range map[string]string{
		"o3-2025-04-16": "o3", "claude-x-20250929": "claude-x", "claude-x@20250929": "claude-x",
		"-20250929": "-20250929", "m-20250929-v1:0": "m-20250929-v1:0", "m-2025-04-1d": "m-2025-04-1d", "m-32768": "m-32768", "": "",
	} {
		assert.Equal(t, want, Undated("gw", model))
		assert.Equal(t, model, Undated("azure", model), "a deployment's name is its owner's choice")
		assert.Equal(t, model, Undated("dashscope.aliyuncs.com", model))
	}
}

func TestAnOwnerKeepsTheRequestsProject(t *testing.T) {
	c := Identify(post(t, chatURL, "OpenAI-Project: p"), nil, Options{})
	assert.Equal(t, Scope{"o", "p"}, OwnerOf(&c, header("OpenAI-Organization: o")))
	assert.Zero(t, OwnerOf(&c, header()), "what a request says is no proof")
}

func TestModelsThatAreLimitedTogether(t *testing.T) {
	for model, family := range map[string]string{
		"claude-fable-5": "Fable 5", "claude-fable-5-1": "Fable 5", "claude-fable-5-2": "",
		"claude-mythos-5": "Mythos 5", "claude-mythos-5-1": "Mythos 5", "claude-mythos-5-2": "",
	} {
		assert.Equal(t, family, Family("anthropic", model), model)
	}
	assert.Empty(t, Family("bedrock", "claude-fable-5"))
}
