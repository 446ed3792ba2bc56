package body

import (
	"bytes"
	"io"

	"github.com/paceline-go/paceline/internal/dialect"
)

// maxUsageEvent is the length beyond which an event is passed on unread.
const maxUsageEvent = 16 << 10

// HideUsage returns a chat stream without the event that only reports its usage. Clients that
// have not asked for that event often fail on it, since it has no choices.
//
// An event is held only until it shows a choice or its data ends, so no client waits longer
// for anything that it could have used.
func HideUsage(stream io.ReadCloser) io.ReadCloser { return &usageHider{ReadCloser: stream} }

type usageHider struct {
	io.ReadCloser
	ready bytes.Buffer // for the caller
	err   error        // what follows that

	held    []byte // the start of an event that may be the usage
	line    int    // where its last line begins
	passing bool   // the rest of the line in hand is passed on
	hidden  bool   // the last line was dropped, so the blank one that ends its event is too
}

func (h *usageHider) Read(p []byte) (int, error) {
	for h.ready.Len() == 0 && h.err == nil && len(p) > 0 {
		var n int
		n, h.err = h.ReadCloser.Read(p)
		for piece := range bytes.Lines(p[:n]) {
			h.take(piece)
		}
		if h.err != nil {
			h.endLine()
			h.release()
		}
	}
	n, _ := h.ready.Read(p) // it fails only if it is empty
	if h.ready.Len() > 0 {
		return n, nil
	}
	return n, h.err
}

// take is given a line, or a part of one.
func (h *usageHider) take(piece []byte) {
	ends := piece[len(piece)-1] == '\n'
	if h.passing {
		h.ready.Write(piece)
		h.passing = !ends
		return
	}
	h.held = append(h.held, piece...)
	switch line := h.held[h.line:]; {
	case len(h.held) > maxUsageEvent, line[0] == ':', dialect.HasChoice(line):
		h.release()
		h.passing, h.hidden = !ends, false
	case ends:
		h.endLine()
	}
}

func (h *usageHider) endLine() {
	line, followsHidden := bytes.TrimRight(h.held[h.line:], "\r\n"), h.hidden
	data, isData := bytes.CutPrefix(line, []byte("data:"))
	h.hidden = isData && dialect.IsUsageOnly(data)
	switch {
	case h.hidden, followsHidden && len(line) == 0:
		h.held, h.line = h.held[:0], 0
	case bytes.HasPrefix(line, []byte("event:")), bytes.HasPrefix(line, []byte("id:")):
		h.line = len(h.held) // it goes or stays with its data
	default:
		h.release()
	}
}

func (h *usageHider) release() {
	h.ready.Write(h.held)
	h.held, h.line = h.held[:0], 0
}
