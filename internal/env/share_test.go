package env

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestParseShare(t *testing.T) {
	for text, want := range map[string]Share{
		"20%": 0.2, "'20 %'\r": 0.2, "0.2": 0.2, ".25": 0.25, "12.5%": 0.125, "0.5%": 0.005, "0": 0, "0%": 0,
	} {
		share, err := ParseShare(text)
		require.NoError(t, err, text)
		assert.Equal(t, want, share, text)
	}
	for text, why := range map[string]string{
		"20": "ambiguous", "1": "ambiguous", "0,2": "ambiguous", "100%": "too large", "-5%": "negative",
		"%": "not a number", "20%%": "not a number", "NaN": "not a number", "a fifth": "not a number",
	} {
		_, err := ParseShare(text)
		assert.ErrorContains(t, err, why, text)
		assert.ErrorContains(t, err, "20%", text)
	}
	assert.Equal(t, "7%", Share(0.07).String())
}
