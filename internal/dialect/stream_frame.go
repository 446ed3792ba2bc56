package dialect

import (
	"encoding/base64"
	"encoding/binary"
	"hash/crc32"

	"github.com/tidwall/gjson"
)

// A frame of AWS's event stream is a prelude (its length, its headers' length and a
// checksum of both), headers, a payload and a checksum of it all.
const (
	awsEventStream = "application/vnd.amazon.eventstream"

	checksumBytes = 4
	preludeBytes  = 8 + checksumBytes
	maxFrameBytes = 256 << 10 // a longer frame passes unread
)

// A frameReader puts frames together from the pieces of a stream.
type frameReader struct {
	buf  []byte // the frame in hand
	size int    // its whole length; 0 until its prelude is read
	skip int64  // bytes to come of a frame that is too long
}

// writeFrames stops watching at the first damage, after which no frame can be found.
func (w *Watcher) writeFrames(p []byte) {
	r := &w.frames
	for len(p) > 0 && w.format == binaryStream {
		if r.skip > 0 {
			n := min(r.skip, int64(len(p)))
			r.skip, p = r.skip-n, p[n:]
			continue
		}
		want := max(r.size, preludeBytes)
		n := min(want-len(r.buf), len(p))
		r.buf, p = append(r.buf, p[:n]...), p[n:]
		switch {
		case len(r.buf) < want:
		case !checksumHolds(r.buf):
			w.format = opaque
		case r.size == 0:
			w.readPrelude()
		default:
			w.readFrame(r.buf)
			r.buf, r.size = r.buf[:0], 0
		}
	}
}

func checksumHolds(b []byte) bool {
	end := len(b) - checksumBytes
	return crc32.ChecksumIEEE(b[:end]) == binary.BigEndian.Uint32(b[end:])
}

func (w *Watcher) readPrelude() {
	r := &w.frames
	size, headers := int64(binary.BigEndian.Uint32(r.buf)), int64(binary.BigEndian.Uint32(r.buf[4:]))
	switch {
	case size < preludeBytes+headers+checksumBytes:
		w.format = opaque
	case size > maxFrameBytes:
		r.buf, r.skip = r.buf[:0], size-preludeBytes
		w.noteContent()
	default:
		r.size = int(size)
	}
}

func (w *Watcher) readFrame(frame []byte) {
	split := preludeBytes + int(binary.BigEndian.Uint32(frame[4:]))
	headers, payload := frame[preludeBytes:split], frame[split:len(frame)-checksumBytes]
	switch string(frameHeader(headers, ":message-type")) {
	case "exception":
		w.noteError(payload, string(frameHeader(headers, ":exception-type")))
	case "error":
		w.noteError(frameHeader(headers, ":error-message"), string(frameHeader(headers, ":error-code")))
	case "event":
		w.readEvent(frameHeader(headers, ":event-type"), payload)
	default:
		w.noteContent()
	}
}

func (w *Watcher) readEvent(name, payload []byte) {
	if string(name) == "chunk" { // it wraps an event in the model's own format
		decoded, err := base64.StdEncoding.DecodeString(gjson.GetBytes(payload, "bytes").Str)
		if err != nil {
			w.noteContent()
			return
		}
		payload = decoded
	}
	w.json.label = labelOf(name)
	w.writeJSON(payload)
	w.endEvent()
}

// Header values by their type: true, false, four sizes of integer, bytes, a string,
// a time and a UUID.
var valueBytes = [...]int{0, 0, 1, 2, 4, 8, lengthFirst, lengthFirst, 8, 16}

const lengthFirst = -1

// frameHeader returns a header's value, or nil if it is missing or comes after damage.
func frameHeader(headers []byte, want string) []byte {
	for len(headers) > 0 {
		end := 1 + int(headers[0])
		if end >= len(headers) || int(headers[end]) >= len(valueBytes) {
			return nil
		}
		name, size, rest := headers[1:end], valueBytes[headers[end]], headers[end+1:]
		if size == lengthFirst && len(rest) >= 2 {
			size, rest = int(binary.BigEndian.Uint16(rest)), rest[2:]
		}
		if size < 0 || size > len(rest) {
			return nil
		}
		if string(name) == want {
			return rest[:size]
		}
		headers = rest[size:]
	}
	return nil
}
