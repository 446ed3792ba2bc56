package batch

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
)

// MaxLine is the most bytes that a line of the input, or an answer, may have.
const MaxLine = 256 << 20

var errLongLine = fmt.Errorf("the line is longer than %d MiB", MaxLine>>20)

// A lineReader reads numbered lines, and holds only one in memory.
type lineReader struct {
	source *bufio.Reader
	limit  int
	number int    // of the last line that was read or skipped
	buffer []byte // that line, as it is in the file
}

func newLineReader(r io.Reader, limit int) *lineReader {
	return &lineReader{source: bufio.NewReaderSize(r, 64<<10), limit: limit}
}

// next returns the next line that is not blank, without a byte-order mark or surrounding
// space. It is valid until the next call. Reading can go on after errLongLine.
func (r *lineReader) next() ([]byte, error) {
	for {
		if err := r.read(r.limit); err != nil {
			return nil, err
		}
		// Files that were joined have a mark on more than their first line.
		if line := bytes.TrimSpace(bytes.TrimPrefix(r.buffer, []byte("\uFEFF"))); len(line) > 0 {
			return line, nil
		}
	}
}

// skipTo passes over the lines before the given one, without keeping them.
func (r *lineReader) skipTo(number int) error {
	for r.number < number-1 {
		if err := r.read(0); err != nil && !errors.Is(err, errLongLine) {
			return err
		}
	}
	return nil
}

// read consumes one line, and puts it in the buffer unless it is longer than limit.
func (r *lineReader) read(limit int) error {
	r.buffer = r.buffer[:0]
	size, err := 0, bufio.ErrBufferFull
	for errors.Is(err, bufio.ErrBufferFull) {
		var part []byte
		part, err = r.source.ReadSlice('\n')
		size += len(part)
		if size <= limit {
			r.buffer = append(r.buffer, part...)
		}
	}
	if err != nil && (size == 0 || !errors.Is(err, io.EOF)) {
		return err
	}
	r.number++
	if size > limit {
		return errLongLine
	}
	return nil
}

// terminated reports whether the last line ended with a line break.
func (r *lineReader) terminated() bool { return bytes.HasSuffix(r.buffer, []byte("\n")) }
