package batch

import (
	"fmt"
	"io"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/text/encoding/unicode"
)

func TestTheWayAFileIsSavedChangesNothing(t *testing.T) {
	plain := chatLine("é", "m") + `{"model":"m","input":"x"}` + "\n" + chatLine("c", "other")
	utf16, err := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(plain)
	require.NoError(t, err)
	digests := func(text string) (sums []digest) {
		for _, line := range pending(t, checked(t, text)) {
			sums = append(sums, line.digest)
		}
		return sums
	}
	want := digests(plain)
	require.Len(t, want, 3)
	for name, text := range map[string]string{
		"byte-order mark": "\uFEFF" + plain,
		"joined files":    strings.ReplaceAll(plain, "\n", "\n\uFEFF"),
		"CRLF":            strings.ReplaceAll(plain, "\n", "\r\n"),
		"blank lines":     "\n" + strings.ReplaceAll(plain, "\n", "\n \t\r\n\n"),
		"no last newline": strings.TrimSpace(plain),
		"spaces":          strings.ReplaceAll(plain, `":`, `" : `),
		"UTF-16":          utf16,
	} {
		assert.Equal(t, want, digests(text), name)
	}
}

func TestCheckNamesBadLines(t *testing.T) {
	path := filepath.Join(t.TempDir(), "in.jsonl")
	_, err := Check(t.Context(), writeFile(t, path, chatLine("a", "m")+"\n{\n"+chatLine("b", "m")+chatLine("a", "other")), Defaults{})
	require.Error(t, err)
	assert.Equal(t, `in:3: not valid JSON: unexpected end of JSON input; want one whole request on each line
in:5: the id "a" is also on line 1
nothing was sent`, strings.ReplaceAll(err.Error(), path, "in"))

	_, err = Check(t.Context(), writeFile(t, path, strings.Repeat("text\n", 500)), Defaults{})
	require.ErrorContains(t, err, "500 lines are bad in all")
	assert.Equal(t, 10, strings.Count(err.Error(), "\n"))

	_, err = Check(t.Context(), t.TempDir(), Defaults{})
	assert.ErrorContains(t, err, "not a regular file")
}

func TestLinesHaveABound(t *testing.T) {
	const limit = 100 << 10
	fits := strings.Repeat("x", limit-1)
	lines := newLineReader(strings.NewReader(fits+"\n"+fits+"x\nlast"), limit)

	line, err := lines.next()
	require.NoError(t, err)
	assert.Len(t, line, limit-1)
	_, err = lines.next()
	require.ErrorIs(t, err, errLongLine)
	line, err = lines.next()
	require.NoError(t, err)
	assert.Equal(t, "3 last", fmt.Sprint(lines.number, " ", string(line)))
	_, err = lines.next()
	assert.ErrorIs(t, err, io.EOF)
}

func TestGroupsAreBounded(t *testing.T) {
	var text strings.Builder
	for i := range 300 {
		text.WriteString(chatLine(fmt.Sprint(i), fmt.Sprint("model-", i%100)))
	}
	in := checked(t, text.String())
	require.Len(t, in.Groups, 33)
	assert.Equal(t, 3, in.Groups[31].Requests)
	assert.Equal(t, 204, in.Groups[32].Requests)
	assert.Len(t, pending(t, in), 300)
}

func TestAnInputThatChangesIsNotSent(t *testing.T) {
	for _, changed := range []string{chatLine("a", "m") + chatLine("b", "dearer"), chatLine("a", "m")} {
		in := checked(t, chatLine("a", "m")+chatLine("b", "m"))
		writeFile(t, in.Path, changed)
		var got []string
		for line, err := range in.Pending(in.Groups[0]) {
			if err != nil {
				got = append(got, strings.TrimPrefix(err.Error(), in.Path))
			} else {
				got = append(got, line.id)
			}
		}
		assert.Equal(t, []string{"a", ":2: the file has changed since it was checked"}, got)
	}
}
