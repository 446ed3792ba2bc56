package plain_test

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/paceline-go/paceline/internal/plain"
)

func TestNearest(t *testing.T) {
	known := []string{"openai", "anthropic", "run", "watch", "patch", "PI_LIMIT_PROBE"}
	for word, want := range map[string]string{
		"openai":                   "openai",
		"OpenAI":                   "openai",
		"opnai":                    "openai",
		"opeenai":                  "openai",
		"opanai":                   "openai",
		"opneai":                   "openai",
		"rnu":                      "run",
		"antrophic":                "anthropic",
		"pi_limit_prob":            "PI_LIMIT_PROBE",
		"match":                    "watch", // as close as patch, and first
		"pathc":                    "patch",
		"opnaj":                    "", // two edits in a short word
		"antrofik":                 "", // three in a long one
		"":                         "",
		strings.Repeat("x", 1<<20): "",
	} {
		got, ok := plain.Nearest(word, known)
		assert.Equal(t, want, got, "%.20s", word)
		assert.Equal(t, want != "", ok, "%.20s", word)
	}
}
