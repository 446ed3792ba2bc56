package fakellm

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"net/http"
	"strconv"
	"strings"
	"time"
)

var errDropped = fmt.Errorf("fakellm: connection dropped: %w", io.ErrUnexpectedEOF)

// RoundTrip answers r in memory, whatever its host, after the configured network delay.
//
// A stream is produced as it is read, as if through a pipe with no buffer: it is in flight
// until its last event is read, its body is closed or its context ends.
func (p *Provider) RoundTrip(r *http.Request) (*http.Response, error) {
	if r.Body != nil {
		defer r.Body.Close()
	}
	if p.err != nil {
		return nil, p.err
	}
	if err := sleep(r.Context(), p.networkDelay(), nil); err != nil {
		return nil, err
	}
	return p.serve(r)
}

// ServeHTTP answers r over a real connection.
func (p *Provider) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if p.err != nil {
		http.Error(w, p.err.Error(), http.StatusBadRequest)
		return
	}
	resp, err := p.serve(r)
	if err == nil {
		defer resp.Body.Close()
		err = relay(w, resp)
	}
	if err != nil {
		panic(http.ErrAbortHandler) // how net/http is told to break the connection
	}
}

func relay(w http.ResponseWriter, resp *http.Response) error {
	maps.Copy(w.Header(), resp.Header)
	w.WriteHeader(resp.StatusCode)
	var dst io.Writer = w
	if resp.ContentLength < 0 {
		dst = flushWriter{w}
		if _, err := dst.Write(nil); err != nil { // sends the headers ahead of the first event
			return err
		}
	}
	_, err := io.Copy(dst, resp.Body)
	if errors.Is(err, http.ErrBodyNotAllowed) {
		return nil
	}
	return err
}

type flushWriter struct{ w http.ResponseWriter }

func (f flushWriter) Write(b []byte) (int, error) {
	n, err := f.w.Write(b)
	// A broken connection shows in the next write, and a writer that cannot flush still works.
	_ = http.NewResponseController(f.w).Flush()
	return n, err
}

func (p *Provider) networkDelay() time.Duration {
	if p.cfg.NetworkJitter == 0 {
		return p.cfg.NetworkDelay
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.cfg.NetworkDelay + time.Duration(p.delays.Int64N(int64(p.cfg.NetworkJitter)))
}

// serve answers a request that has arrived, and returns when the headers are due.
func (p *Provider) serve(r *http.Request) (*http.Response, error) {
	req, err := readRequest(r, p.cfg.Cache)
	if err != nil {
		return nil, err
	}
	x := p.admit(req)
	if p.cfg.OnRequest != nil {
		p.cfg.OnRequest(Event{x.arrived, x.outcome, x.model, x.input, x.refusal.wait, r})
	}

	switch x.outcome {
	case Accepted:
	case Scripted, Failed:
		return play(r, x)
	case Refused:
		header := x.limitHeaders()
		body := p.explain(x, header)
		return whole(r, http.StatusTooManyRequests, header, body), nil
	}
	if err := p.awaitSlot(r.Context(), x); err != nil {
		return nil, err
	}
	if x.stream {
		header := x.limitHeaders()
		header.Set("Content-Type", "text/event-stream")
		if err := sleep(r.Context(), p.firstByte(x), nil); err != nil {
			p.end(x, true)
			return nil, err
		}
		return respond(r, http.StatusOK, header, newStream(r.Context(), p, x), -1), nil
	}
	err = sleep(r.Context(), time.Until(x.began.Add(x.latency)), nil)
	p.end(x, err != nil)
	if err != nil {
		return nil, err
	}
	return whole(r, http.StatusOK, x.limitHeaders(), x.answer()), nil
}

// play sends a reply that was settled in advance.
func play(r *http.Request, x *exchange) (*http.Response, error) {
	reply := x.reply
	if err := sleep(r.Context(), reply.Delay, nil); err != nil {
		return nil, err
	}
	if reply.Drop && reply.Status == 0 && reply.Body == "" {
		return nil, errDropped
	}
	status := cmp.Or(reply.Status, http.StatusOK)
	if status < 200 || status > 999 {
		return nil, fmt.Errorf("fakellm: cannot answer with status %d", status)
	}
	header := make(http.Header)
	for name, values := range reply.Header {
		for _, v := range values {
			header.Add(name, v) // in canonical form, as after a trip over the wire
		}
	}
	if reply.Drop {
		body := io.MultiReader(strings.NewReader(reply.Body), droppedReader{})
		return respond(r, status, header, io.NopCloser(body), -1), nil
	}
	body := []byte(reply.Body)
	if len(body) == 0 && status >= 400 {
		body = x.statusError(status)
	}
	return whole(r, status, header, body), nil
}

type droppedReader struct{}

func (droppedReader) Read([]byte) (int, error) { return 0, errDropped }

func whole(r *http.Request, status int, header http.Header, body []byte) *http.Response {
	return respond(r, status, header, io.NopCloser(bytes.NewReader(body)), len(body))
}

func respond(r *http.Request, status int, header http.Header, body io.ReadCloser, length int) *http.Response {
	if header["Content-Type"] == nil {
		header["Content-Type"] = []string{"application/json"}
	}
	if header["Date"] == nil {
		header["Date"] = []string{time.Now().UTC().Format(http.TimeFormat)}
	}
	return &http.Response{
		Status:        strconv.Itoa(status) + " " + http.StatusText(status),
		StatusCode:    status,
		Proto:         "HTTP/1.1",
		ProtoMajor:    1,
		ProtoMinor:    1,
		Header:        header,
		Body:          body,
		ContentLength: int64(length),
		Request:       r,
	}
}

// sleep waits for d. It fails if ctx has ended or closed is closed, even when d is zero.
func sleep(ctx context.Context, d time.Duration, closed <-chan struct{}) error {
	if d > 0 {
		timer := time.NewTimer(d)
		defer timer.Stop()
		select {
		case <-timer.C:
		case <-ctx.Done():
		case <-closed:
		}
	}
	select {
	case <-closed:
		return http.ErrBodyReadAfterClose
	default:
		return context.Cause(ctx)
	}
}
