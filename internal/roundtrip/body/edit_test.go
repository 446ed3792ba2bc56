package body_test

import (
	"bytes"
	"compress/gzip"
	"io"
	"net/http"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/paceline-go/paceline/internal/dialect"
	"github.com/paceline-go/paceline/internal/roundtrip/body"
)

// gzipped makes a member of each part, as concatenating files does.
func gzipped(parts ...string) string {
	var packed bytes.Buffer
	for _, part := range parts {
		z := gzip.NewWriter(&packed)
		_, _ = io.WriteString(z, part)
		z.Close()
	}
	return packed.String()
}

// attempt loads a body, and returns the text that was lent and the request after edits.
func attempt(t *testing.T, sent, encoding string, bound int64, edits ...dialect.Edit) (lent string, req *http.Request) {
	t.Helper()
	req, err := http.NewRequestWithContext(t.Context(), http.MethodPost, "http://llm.test", strings.NewReader(sent))
	require.NoError(t, err)
	req.Header.Set("Content-Encoding", encoding)
	p := body.NewPayload(req)
	require.NoError(t, p.Load(req, bound, false, func(text []byte) { lent = string(text) }))
	req.Body, err = p.Next()
	require.NoError(t, err)
	p.Rewrite(req, edits...)
	return lent, req
}

func textOf(t *testing.T, r io.Reader) string {
	t.Helper()
	text, err := io.ReadAll(r)
	require.NoError(t, err)
	return string(text)
}

func TestEditsApplyToTheInflatedText(t *testing.T) {
	for encoding, sent := range map[string]string{"identity": "0123456789", "gzip": gzipped("0123456789"), "X-Gzip": gzipped("0123", "456789")} {
		lent, req := attempt(t, sent, encoding, 1000, dialect.Edit{From: 5, To: 8, Text: "-"}, dialect.Edit{}, dialect.Edit{From: 1, To: 1, Text: "abc"})
		assert.Equal(t, "0123456789", lent)
		assert.Equal(t, "0abc1234-89", textOf(t, req.Body))
		assert.EqualValues(t, 11, req.ContentLength)
		assert.NotContains(t, strings.ToLower(req.Header.Get("Content-Encoding")), "gzip")
		again, err := req.GetBody()
		require.NoError(t, err)
		assert.Equal(t, "0abc1234-89", textOf(t, again))
	}
}

func TestACompressedBodyWithoutEditsIsSentAsItCame(t *testing.T) {
	for name, tt := range map[string]struct{ encoding, sent, lent string }{
		"gzip":     {"gzip", gzipped("text"), "text"},
		"unknown":  {"br", "{text", ""},
		"not gzip": {"gzip", "{text", ""},
	} {
		lent, req := attempt(t, tt.sent, tt.encoding, 1000, dialect.Edit{})
		assert.Equal(t, tt.lent, lent, name)
		assert.Equal(t, tt.sent, textOf(t, req.Body), name)
		assert.Equal(t, tt.encoding, req.Header.Get("Content-Encoding"), name)
	}
}

func TestInflationStopsAtTheBound(t *testing.T) {
	text := strings.Repeat("a", 1<<20)
	lent, req := attempt(t, gzipped(text), "gzip", 4096, dialect.Edit{To: 1, Text: "b"})
	assert.Len(t, lent, 4097)
	assert.EqualValues(t, -1, req.ContentLength)
	assert.Equal(t, "b"+text[1:], textOf(t, req.Body))
}
