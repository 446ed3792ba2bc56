package dialect

import (
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// withMarks puts a mark in a body for each "@", and a long text for each "…".
func withMarks(body string) []byte {
	return []byte(strings.NewReplacer("@", `"cache_control":{"type":"ephemeral"}`, "…", strings.Repeat("word ", 800)).Replace(body))
}

// reads reports whether a request would read what an earlier one wrote at its last mark.
func reads(t *testing.T, earlier, later string) bool {
	t.Helper()
	written, prefixes := ReadPrefixes(withMarks(earlier)), ReadPrefixes(withMarks(later))
	require.NotNil(t, written, earlier)
	require.NotNil(t, prefixes, later)
	last := written.Marks[len(written.Marks)-1]
	return slices.ContainsFunc(slices.Concat(prefixes.Blocks, prefixes.Marks), func(p Prefix) bool { return p.Hash == last.Hash })
}

func TestWhichPromptsShareAPrefix(t *testing.T) {
	const first = `{"model":"m","system":"s","messages":[{"role":"user","content":[{"type":"text","text":"a",@}]}]}`
	for name, c := range map[string]struct {
		earlier, later string
		want           bool
	}{
		"the mark moves on":       {first, `{"model":"m","system":"s","messages":[{"role":"user","content":[{"type":"text","text":"a"}]},{"role":"user","content":[{"type":"text","text":"b",@}]}]}`, true},
		"a block becomes a text":  {first, `{"model":"m","system":"s","messages":[{"role":"user","content":"a"},{"role":"user","content":[{@,"type":"text","text":"b"}]}]}`, true},
		"keys in another order":   {first, `{"messages":[{"role":"user","content":[{"type":"text","text":"a",@}]}], "max_tokens": 5, "system" : "s","model":"m"}`, true},
		"a mark on the request":   {`{@,"messages":[{"role":"user","content":"a"}]}`, `{"messages":[{"role":"user","content":"a"},{"role":"user","content":"b"}],@}`, true},
		"a marked system prompt":  {`{"system":[{"text":"s",@}],"messages":[{"content":"a"}]}`, `{"system":[{"text":"s",@}],"tool_choice":"any","messages":[{"content":"b"}]}`, true},
		"a mark inside a result":  {`{"messages":[{"content":[{"content":[{"text":"a",@}]}]}]}`, `{"messages":[{"content":[{"content":[{"text":"a"}]},{"text":"b",@}]}]}`, true},
		"Converse":                {`{"messages":[{"content":[{"text":"a"},{"cachePoint":{"type":"default"}}]}]}`, `{"messages":[{"content":[{"text":"a"}]},{"content":[{"text":"b"},{"cachePoint":{"type":"default"}}]}]}`, true},
		"OpenAI's explicit marks": {`{"input":[{"content":[{"text":"a","prompt_cache_breakpoint":{"mode":"explicit"}},{"text":"b"}]}]}`, `{"input":[{"content":[{"text":"a","prompt_cache_breakpoint":{"mode":"explicit"}},{"text":"c"}]}]}`, true},
		"another text":            {first, strings.Replace(first, `"a"`, `"b"`, 1), false},
		"another model":           {first, strings.Replace(first, `"m"`, `"n"`, 1), false},
		"another system prompt":   {first, strings.Replace(first, `"s"`, `"t"`, 1), false},
		"tools, though last":      {first, strings.Replace(first, `]}]}`, `]}],"tools":[{"name":"f"}]}`, 1), false},
		"thinking":                {first, strings.Replace(first, `"system"`, `"thinking":{"budget_tokens":1024},"system"`, 1), false},
	} {
		assert.Equal(t, c.want, reads(t, c.earlier, c.later), name)
	}
}

func TestSharesAndLifetimesOfMarks(t *testing.T) {
	marks := ReadPrefixes(withMarks(`{"system":[{"text":"…","cache_control":{"type":"ephemeral","ttl":"1h"}}],
		"messages":[{"content":[{"text":"……",@},{"text":"…"}]}]}`)).Marks
	require.Len(t, marks, 2)
	assert.InDelta(t, 0.25, marks[0].Share, 0.01)
	assert.InDelta(t, 0.75, marks[1].Share, 0.01)
	assert.Equal(t, []time.Duration{time.Hour, 5 * time.Minute}, []time.Duration{marks[0].Lifetime, marks[1].Lifetime})
}

func TestBodiesWithNoPrefixes(t *testing.T) {
	for name, body := range map[string]string{
		"no mark":          `{"messages":[{"content":"… cache …"}]}`,
		"a quoted mark":    `{"messages":[{"content":"\"cache_control\":{}"},{"content":"cache_control"}]}`,
		"a null mark":      `{"messages":[{"content":[{"text":"a","cache_control":null}]}]}`,
		"a body cut short": `{"system":[{"text":"a",@}],"messages":[{"content":"…`,
		"too many marks":   `{"messages":[{"content":[` + strings.Repeat(`{"text":"a",@},`, 9) + `{}]}]}`,
		"no object":        `[{"text":"a",@}]`,
	} {
		assert.Nil(t, ReadPrefixes(withMarks(body)), name)
	}
	unmarked := withMarks(`{"messages":[{"content":"…"}]}`)
	assert.Zero(t, testing.AllocsPerRun(10, func() { ReadPrefixes(unmarked) }))
}

func FuzzReadPrefixes(f *testing.F) {
	f.Add(withMarks(`{"tools":[{"name":"f",@}],"system":"s",@,"messages":[{"content":[{"text":"a\\",@},{"cachePoint":{}}]}]}`))
	f.Add(withMarks(`{"messages":[` + strings.Repeat(`{"content":1},`, 300) + `{@}]}`))
	f.Add(withMarks(`{"messages":[}]]{@,"`))
	f.Fuzz(func(t *testing.T, body []byte) {
		p := ReadPrefixes(body)
		if p == nil {
			return
		}
		require.NotEmpty(t, p.Marks)
		require.LessOrEqual(t, len(p.Marks), maxMarks)
		require.LessOrEqual(t, len(p.Blocks), lookBack)
		for _, list := range [][]Prefix{p.Marks, p.Blocks} {
			before := 0.0
			for _, prefix := range list {
				require.True(t, before <= prefix.Share && prefix.Share <= 1, "%v after %v", prefix.Share, before)
				before = prefix.Share
			}
		}
	})
}

// The time for each byte should be about the same at both sizes.
func BenchmarkReadPrefixes(b *testing.B) {
	for name, body := range map[string]string{
		"unmarked 400 KB": `{"messages":[` + strings.Repeat(`{"role":"user","content":"…"},`, 100) + `{}]}`,
		"marked 400 KB":   `{"messages":[` + strings.Repeat(`{"role":"user","content":"…"},`, 100) + `{@}]}`,
		"marked 4 MB":     `{"messages":[` + strings.Repeat(`{"role":"user","content":"…"},`, 1000) + `{@}]}`,
	} {
		b.Run(name, func(b *testing.B) {
			text := withMarks(body)
			b.SetBytes(int64(len(text)))
			b.ReportAllocs()
			for b.Loop() {
				ReadPrefixes(text)
			}
		})
	}
}
