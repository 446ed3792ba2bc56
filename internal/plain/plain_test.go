package plain_test

import (
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/paceline-go/paceline/internal/plain"
)

func TestText(t *testing.T) {
	for text, want := range map[string]string{
		"":               "",
		`C:\my "模型" é`:   `C:\my "模型" é`,
		"a\x1b[2Jb":      `a\x1b[2Jb`,
		"a\r\n\tb\x7f":   `a\r\n\tb\x7f`,
		"a\u009b2J":      `a\u009b2J`,
		"a\u202eb\u2028": `a\u202eb\u2028`,
		"a\xffb":         `a\xffb`,
	} {
		assert.Equal(t, want, plain.Text(text))
		assert.Equal(t, want, plain.Text(want), "text may pass through twice")
	}
}
