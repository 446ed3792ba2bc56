package body

import (
	"cmp"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strings"

	"github.com/paceline-go/paceline/internal/dialect"
)

// Rewrite applies edits to the body of req, an attempt's own copy of the request with its
// own headers. The offsets are those of the text that Load lent, and must not overlap. Zero
// edits are ignored. A compressed body that is edited is sent uncompressed.
//
// The edits are made as the body is read, so no second copy of it is held.
func (p *Payload) Rewrite(req *http.Request, edits ...dialect.Edit) {
	var wanted []dialect.Edit
	for _, e := range edits {
		if e != (dialect.Edit{}) {
			wanted = append(wanted, e)
		}
	}
	if len(wanted) > 0 && req.Body != nil {
		rewrite(req, p.compressed, wanted)
	}
}

func rewrite(req *http.Request, compressed *compression, edits []dialect.Edit) {
	slices.SortFunc(edits, func(a, b dialect.Edit) int { return cmp.Compare(a.From, b.From) })
	for _, name := range [...]string{"Content-Length", "Content-Md5", "Content-Digest"} {
		delete(req.Header, name)
	}
	if compressed != nil {
		delete(req.Header, "Content-Encoding")
		req.ContentLength = compressed.inflatedLength
	}
	if req.ContentLength > 0 {
		for _, e := range edits {
			req.ContentLength += int64(len(e.Text) - (e.To - e.From))
		}
	}

	edited := func(body io.ReadCloser) io.ReadCloser {
		var text io.Reader = body
		if compressed != nil {
			text = &inflater{source: body, open: compressed.open}
		}
		return readCloser{withEdits(text, edits), body}
	}
	req.Body = edited(req.Body)
	if getBody := req.GetBody; getBody != nil {
		req.GetBody = func() (io.ReadCloser, error) {
			body, err := getBody()
			if err != nil {
				return nil, err
			}
			return edited(body), nil
		}
	}
}

type readCloser struct {
	io.Reader
	io.Closer
}

// withEdits takes edits in the order of their offsets.
func withEdits(text io.Reader, edits []dialect.Edit) io.Reader {
	var parts []io.Reader
	at := 0
	for _, e := range edits {
		kept, replaced := io.LimitReader(text, int64(e.From-at)), io.LimitReader(text, int64(e.To-e.From))
		parts = append(parts, kept, skipped{replaced}, strings.NewReader(e.Text))
		at = e.To
	}
	return io.MultiReader(append(parts, text)...)
}

// skipped uses up a reader, and gives nothing.
type skipped struct{ io.Reader }

func (s skipped) Read([]byte) (int, error) {
	if _, err := io.Copy(io.Discard, s.Reader); err != nil {
		return 0, err
	}
	return 0, io.EOF
}

// An inflater decompresses a request's body. It opens the decoder at the first Read, since
// that reads from the source, which may block.
type inflater struct {
	source io.Reader
	open   Decoder
	text   io.Reader
}

func (i *inflater) Read(p []byte) (int, error) {
	if i.text == nil {
		text, err := i.open(i.source)
		if err != nil {
			return 0, fmt.Errorf("paceline: decompressing the request's body: %w", err)
		}
		i.text = text
	}
	return i.text.Read(p)
}
