package batch

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// answersTo returns a result for each line of an input.
func answersTo(t *testing.T, input string) (results []string) {
	t.Helper()
	for _, line := range pending(t, checked(t, input)) {
		results = append(results, string(formatResult(line, &outcome{status: 200, body: []byte(`{"text":"é"}`)})))
	}
	return results
}

// reopen opens an output for an input, and returns the ids that are left to send.
func reopen(t *testing.T, path, input string) (left []string, earlier Earlier) {
	t.Helper()
	in := checked(t, input)
	out, err := OpenOutput(t.Context(), path, in)
	require.NoError(t, err)
	require.NoError(t, out.Close())
	for _, line := range pending(t, in) {
		left = append(left, line.id)
	}
	return left, out.Earlier
}

func TestALastLineIsMendedWhereverItIsTorn(t *testing.T) {
	path := filepath.Join(t.TempDir(), "out.jsonl")
	for _, second := range []string{chatLine("b", "m"), `{"custom_id":"b","params":{"a":1}}`, `{"key":"b","request":{"model":"g"}}`} {
		input := chatLine("a", "m") + second
		results := answersTo(t, input)
		whole := len(results[1]) - 1
		for _, size := range []int{0, 1, 5, 20, whole / 2, whole - 1} {
			for _, zeros := range []string{"", "\x00\x00\x00"} {
				left, _ := reopen(t, writeFile(t, path, results[0]+results[1][:size]+zeros), input)
				require.Equal(t, []string{"b"}, left)
				require.Equal(t, results[0], readFile(t, path))
			}
		}
		left, _ := reopen(t, writeFile(t, path, results[0]+results[1][:whole]), input)
		assert.Empty(t, left, "only the line break is missing")
		assert.Equal(t, results[0]+results[1], readFile(t, path))
	}
}

func TestOutdatedResultsAreSetAside(t *testing.T) {
	dir := t.TempDir()
	r := answersTo(t, chatLine("same", "m")+chatLine("changed", "m")+chatLine("gone", "m"))
	path := writeFile(t, filepath.Join(dir, "out.jsonl"), r[0]+r[1]+"\n"+r[2]+r[0])
	input := chatLine("new", "m") + chatLine("same", "m") + chatLine("changed", "other")

	left, earlier := reopen(t, path, input)
	assert.Equal(t, []string{"new", "changed"}, left)
	assert.Equal(t, 2, earlier.Outdated())
	assert.Equal(t, 1, earlier.Unrelated)
	assert.Equal(t, r[0]+r[2], readFile(t, path))
	assert.Equal(t, r[1]+r[0], readFile(t, filepath.Join(dir, "out.outdated.jsonl")))
	files, err := os.ReadDir(dir)
	require.NoError(t, err)
	assert.Len(t, files, 2, "no lock or temporary file is left")
}

func TestOtherFilesAreLeftAlone(t *testing.T) {
	input := chatLines("a", "m", 2)
	results := answersTo(t, input)
	for name, c := range map[string]struct{ file, text, want string }{
		"text":             {"out.jsonl", "notes", "out.jsonl:1: not a result"},
		"requests":         {"out.jsonl", strings.TrimSpace(chatLine("a", "m")), "out.jsonl:1: not a result"},
		"an earlier tear":  {"out.jsonl", results[0] + results[1][:40] + "\n" + results[1], "out.jsonl:2: not a result"},
		"a file of failed": {"out.failed.jsonl", input, "out.failed.jsonl:1: not a result"},
	} {
		dir := t.TempDir()
		path := writeFile(t, filepath.Join(dir, c.file), c.text)
		_, err := OpenOutput(t.Context(), filepath.Join(dir, "out.jsonl"), checked(t, input))
		assert.ErrorContains(t, err, c.want, name)
		assert.Equal(t, c.text, readFile(t, path), name)
	}

	in := checked(t, input)
	_, err := OpenOutput(t.Context(), in.Path, in)
	assert.ErrorContains(t, err, "is the input")
}

func TestOneLockCoversALinkToTheOutput(t *testing.T) {
	dir, in := t.TempDir(), checked(t, chatLine("a", "m"))
	path, link := filepath.Join(dir, "out.jsonl"), filepath.Join(dir, "link.jsonl")
	if err := os.Symlink(path, link); err != nil {
		t.Skip("no links here:", err)
	}
	out, err := OpenOutput(t.Context(), link, in)
	require.NoError(t, err)
	_, err = OpenOutput(t.Context(), path, in)
	assert.ErrorContains(t, err, "another paceline batch is writing")

	require.NoError(t, out.Close())
	reopen(t, path, chatLine("a", "m"))
}

func TestResultsHaveTheirVendorsFormat(t *testing.T) {
	answer := outcome{status: 200, requestID: "r1", body: []byte(`{"a":1}`)}
	rejected := outcome{kind: invalid, status: 400, body: []byte(`{"error":{"status":"INVALID_ARGUMENT","message":"no"}}`)}
	page := outcome{kind: serverError, status: 504, cause: "HTTP 504", excerpt: "<p>"}
	lost := outcome{kind: serverError, cause: "reset"}
	for _, c := range []struct {
		vendor Vendor
		outcome
		want string
	}{
		{OpenAI, answer, `"response":{"status_code":200,"request_id":"r1","body":{"a":1}},"error":null`},
		{OpenAI, rejected, `"response":{"status_code":400,"request_id":"","body":{"error":{"status":"INVALID_ARGUMENT","message":"no"}}},"error":null`},
		{OpenAI, page, `"response":{"status_code":504,"request_id":"","body":{"error":{"message":"HTTP 504: <p>"}}},"error":null`},
		{OpenAI, lost, `"response":null,"error":{"code":"request_failed","message":"reset"}`},
		{Anthropic, answer, `"result":{"type":"succeeded","message":{"a":1}}`},
		{Anthropic, rejected, `"result":{"type":"errored","error":{"type":"error","error":{"status":"INVALID_ARGUMENT","message":"no"},"request_id":""}}`},
		{Anthropic, lost, `"result":{"type":"errored","error":{"type":"error","error":{"type":"api_error","message":"reset"},"request_id":""}}`},
		{Gemini, answer, `"response":{"a":1}`},
		{Gemini, rejected, `"error":{"code":3,"message":"no","details":[]}`},
		{Gemini, page, `"error":{"code":2,"message":"HTTP 504: <p>","details":[]}`},
	} {
		id := map[Vendor]string{OpenAI: `"id":"batch_req_000000000000000000000000","custom_id":7`, Anthropic: `"custom_id":7`, Gemini: `"key":7`}[c.vendor]
		got := formatResult(Line{Request: &Request{Vendor: c.vendor, idJSON: "7"}}, &c.outcome)
		assert.JSONEq(t, "{"+id+","+c.want+`,"input_sha256":"`+strings.Repeat("0", 64)+`"}`, string(got))
	}
}
