package body_test

import (
	"io"
	"strings"
	"testing"
	"testing/iotest"
	"testing/synctest"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/paceline-go/paceline/internal/roundtrip/body"
)

const (
	textEvent  = `data: {"choices":[{"delta":{"content":"\"choices\":[],\"usage\":{}"}}],"usage":null}` + "\n\n"
	usageEvent = `data: {"id":"1","choices": [ ],"usage":{"prompt_tokens":5}}` + "\n\n"
	doneEvent  = "data: [DONE]\n\n"
)

func TestOnlyTheUsageEventIsHidden(t *testing.T) {
	crlf, bare := strings.NewReplacer("\n", "\r\n").Replace, strings.NewReplacer("\n\n", "\n").Replace
	kept := ": ping\n\n" + `data: {"choices":[],"prompt_filter_results":[{}],"usage":null}` + "\n\n" +
		`data: {"usage":{"prompt_tokens":5},"choices":[{"finish_reason":"stop"}]}` + "\n\n" +
		"event: error\n" + `data: {"error":{},"usage":{}}` + "\n\n" + `data: {"a":"` + strings.Repeat("x", 40_000) + `"}` + "\n\nid: 1"
	for sent, want := range map[string]string{
		textEvent + usageEvent + doneEvent:               textEvent + doneEvent,
		crlf(textEvent + usageEvent + doneEvent):         crlf(textEvent + doneEvent),
		bare(textEvent + usageEvent + doneEvent):         bare(textEvent + doneEvent),
		"id: 7\nevent: chunk\n" + usageEvent + doneEvent: doneEvent,
		textEvent + strings.TrimSpace(usageEvent):        textEvent,
		kept: kept,
		`{"usage":{"prompt_tokens":5},"choices":[]}`: `{"usage":{"prompt_tokens":5},"choices":[]}`,
	} {
		for _, source := range []io.Reader{strings.NewReader(sent), iotest.OneByteReader(strings.NewReader(sent))} {
			assert.NoError(t, iotest.TestReader(body.HideUsage(io.NopCloser(source)), []byte(want)))
		}
	}
}

func TestHidingDelaysNothing(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r, w := io.Pipe()
		hidden := body.HideUsage(r)
		for _, piece := range []string{": pi", "ng\n\n", textEvent[:30], textEvent[30:], doneEvent} {
			go func() { _, _ = io.WriteString(w, piece) }()
			got := make([]byte, len(piece))
			_, err := io.ReadFull(hidden, got) // the bubble would deadlock if any of it were held
			require.NoError(t, err)
			assert.Equal(t, piece, string(got))
		}
		w.CloseWithError(io.ErrUnexpectedEOF)
		_, err := hidden.Read(make([]byte, 1))
		assert.ErrorIs(t, err, io.ErrUnexpectedEOF)
	})
}
