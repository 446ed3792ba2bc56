package batch

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
	"github.com/tidwall/gjson"

	"github.com/paceline-go/paceline/internal/rig/testproc"
)

func TestMain(m *testing.M) { os.Exit(testproc.Main(m, nil)) }

// chatLine returns a line in OpenAI's format, whose prompt is its id.
func chatLine(id, model string) string {
	return fmt.Sprintf(`{"custom_id":%q,"method":"POST","url":"/v1/chat/completions","body":{"model":%q,"messages":[{"role":"user","content":%[1]q}]}}`+"\n", id, model)
}

// chatLines returns n lines, whose ids are a prefix and a number from 1.
func chatLines(prefix, model string, n int) string {
	var text strings.Builder
	for i := range n {
		text.WriteString(chatLine(fmt.Sprint(prefix, i+1), model))
	}
	return text.String()
}

func writeFile(t *testing.T, path, text string) string {
	t.Helper()
	require.NoError(t, os.WriteFile(path, []byte(text), 0o600))
	return path
}

func readFile(t *testing.T, path string) string {
	t.Helper()
	text, err := os.ReadFile(path)
	require.NoError(t, err)
	return string(text)
}

func checked(t *testing.T, text string) *Input {
	t.Helper()
	in, err := Check(t.Context(), writeFile(t, filepath.Join(t.TempDir(), "in.jsonl"), text), Defaults{})
	require.NoError(t, err)
	t.Cleanup(func() { in.Close() })
	return in
}

func pending(t *testing.T, in *Input) (lines []Line) {
	t.Helper()
	for _, g := range in.Groups {
		for line, err := range in.Pending(g) {
			require.NoError(t, err)
			lines = append(lines, line)
		}
	}
	return lines
}

// idsIn returns the ids of a file of results, every line of which must be whole.
func idsIn(t *testing.T, path string) (ids []string) {
	t.Helper()
	for line := range strings.Lines(readFile(t, path)) {
		require.True(t, gjson.Valid(line) && strings.HasSuffix(line, "\n"), line)
		ids = append(ids, gjson.Get(line, "custom_id").String())
	}
	return ids
}
