package main

import (
	"encoding/json"
	"os"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/paceline-go/paceline/cmd/paceline/internal/demo"
)

func assertEmptyDir(t *testing.T, dir string) {
	t.Helper()
	entries, err := os.ReadDir(dir)
	require.NoError(t, err)
	assert.Empty(t, entries)
}

func TestDemo(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	p := newProgram(t, "demo", "--calls", "61", "--json")
	p.Env = append(p.Env, "TMPDIR="+dir, "HOME="+dir, "PI_COORDINATOR_PATH="+dir, "PI_LIMIT_MAX_TOTAL_LLM=nonsense")
	require.NoError(t, p.Run(), &p.stderr)
	assertEmptyDir(t, dir)

	var r demo.Report
	require.NoError(t, json.Unmarshal([]byte(p.stdout.String()), &r))
	assert.Equal(t, 61, r.Plain.Done+r.Plain.Lost)
	assert.Positive(t, r.Plain.Refused)
	assert.GreaterOrEqual(t, r.Plain.Refused, 3*r.Plain.Lost, "a call is lost only after three attempts")

	assert.Equal(t, 61, r.Paceline.Done)
	assert.Zero(t, r.Paceline.Lost)
	assert.Less(t, r.Paceline.Refused, r.Plain.Refused)
	assert.InDelta(t, 61/(20+20*r.Paceline.Seconds), r.Paceline.QuotaUsed, 1e-9)
	assert.LessOrEqual(t, r.Paceline.QuotaUsed, 1.0)
}

func TestDemoInAPipe(t *testing.T) {
	t.Parallel()
	p := newProgram(t, "demo", "--calls", "8", "--rpm", "12000")
	require.NoError(t, p.Run(), &p.stderr)
	out := p.stdout.String()
	assert.Regexp(t, `1\. Plain retry .* 8 done .* 2\. Paceline .* 8 done .* Calls done 8 8 Calls lost 0 0 429s 0 0 Time .* Quota used \d+% \d+%$`, squeezed(out))
	assert.NotContains(t, out, "\x1b")
	assert.NotContains(t, out, "\r")
	assert.Empty(t, p.stderr.String())
}
