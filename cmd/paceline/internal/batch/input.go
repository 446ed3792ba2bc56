package batch

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"iter"
	"math"
	"os"
	"slices"
	"strings"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

const (
	// maxProblems is how many bad lines are reported one by one.
	maxProblems = 10

	// maxModels bounds the groups. Each vendor's further models share one.
	maxModels = 32
)

// An Input is a file of requests that has been checked. It keeps the file open, but no
// request in memory.
type Input struct {
	Path   string
	Groups []*Group

	file     *os.File
	info     fs.FileInfo
	defaults Defaults
	entries  []entry        // one for each request, in the file's order
	byID     map[key]uint32 // indexes entries
}

// A Group is the requests for one model.
type Group struct {
	Vendor   Vendor
	Model    string // empty for those that name none, and those past maxModels
	Path     string // of its first request
	Requests int
	Answered int // by earlier runs
}

// Pending returns how many of the group's requests need to be sent.
func (g *Group) Pending() int { return g.Requests - g.Answered }

// A key is half of a SHA-256, which is enough to tell ids or requests apart.
type key [16]byte

func keyOf(id string) key {
	sum := sha256.Sum256([]byte(id))
	return key(sum[:])
}

// An entry is what is remembered of a request.
type entry struct {
	digest       key
	line         uint32
	group        uint8
	answered     bool
	failedBefore bool // in the last run
}

// Check opens a file and reads all of it. Its error lists the bad lines by number.
func Check(ctx context.Context, path string, defaults Defaults) (*Input, error) {
	info, err := os.Stat(path) // opening a pipe could block
	if err != nil {
		return nil, err
	}
	if !info.Mode().IsRegular() {
		return nil, fmt.Errorf("%s is not a regular file; the input is read once to check it, and again to send it", path)
	}
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	in := &Input{Path: path, file: file, info: info, defaults: defaults, byID: make(map[key]uint32)}
	if err := in.check(ctx); err != nil {
		return nil, errors.Join(err, in.Close())
	}
	return in, nil
}

// Close closes the file.
func (in *Input) Close() error { return in.file.Close() }

// lines reads the file from its start. Windows PowerShell writes UTF-16 with a byte-order mark.
func (in *Input) lines() *lineReader {
	whole := io.NewSectionReader(in.file, 0, math.MaxInt64)
	return newLineReader(transform.NewReader(whole, unicode.BOMOverride(transform.Nop)), MaxLine)
}

func (in *Input) check(ctx context.Context) error {
	var problems []error
	lines, bad := in.lines(), 0
	for position := 1; ctx.Err() == nil; position++ {
		line, err := lines.next()
		if errors.Is(err, io.EOF) {
			break
		}
		if err == nil {
			err = in.add(line, lines.number, position)
		} else if !errors.Is(err, errLongLine) {
			return err
		}
		if err == nil {
			continue
		}
		bad++
		if bad <= maxProblems {
			problems = append(problems, fmt.Errorf("%s:%d: %w", in.Path, lines.number, err))
		}
	}
	switch {
	case ctx.Err() != nil:
		return ctx.Err()
	case bad > maxProblems:
		return errors.Join(append(problems, fmt.Errorf("%d lines are bad in all; nothing was sent", bad))...)
	case bad > 0:
		return errors.Join(append(problems, errors.New("nothing was sent"))...)
	}
	return nil
}

func (in *Input) add(line []byte, number, position int) error {
	r, err := parseRequest(line, position, in.defaults)
	if err != nil {
		return err
	}
	id, sum := keyOf(r.id), r.digest()
	if first, repeated := in.byID[id]; repeated {
		return fmt.Errorf("the id %.80q is also on line %d", r.id, in.entries[first].line)
	}
	group := in.groupOf(r)
	in.Groups[group].Requests++
	in.byID[id] = uint32(len(in.entries))
	in.entries = append(in.entries, entry{digest: key(sum[:]), line: uint32(number), group: uint8(group)})
	return nil
}

// groupOf returns the index of a request's group, which it adds if need be.
func (in *Input) groupOf(r *Request) int {
	find := func(model string) int {
		return slices.IndexFunc(in.Groups, func(g *Group) bool { return g.Vendor == r.Vendor && g.Model == model })
	}
	model := r.Model
	if len(in.Groups) >= maxModels && find(model) < 0 {
		model = ""
	}
	if i := find(model); i >= 0 {
		return i
	}
	in.Groups = append(in.Groups, &Group{Vendor: r.Vendor, Model: strings.Clone(model), Path: strings.Clone(r.Path)})
	return len(in.Groups) - 1
}

// Counts returns how many requests there are, and how many of them earlier runs answered.
func (in *Input) Counts() (requests, answered int) {
	for _, g := range in.Groups {
		answered += g.Answered
	}
	return len(in.entries), answered
}

// A Line is a request, and its place in the input.
type Line struct {
	*Request
	Number int

	digest       digest
	failedBefore bool
}

// Pending reads the requests of a group that have no answer yet. It ends with an error if one
// is no longer what was checked. Several groups may be read at once.
func (in *Input) Pending(g *Group) iter.Seq2[Line, error] {
	return func(yield func(Line, error) bool) {
		lines := in.lines()
		for i, e := range in.entries {
			if e.answered || in.Groups[e.group] != g {
				continue
			}
			line, err := in.reread(lines, e, i+1)
			if !yield(line, err) || err != nil {
				return
			}
		}
	}
}

func (in *Input) reread(lines *lineReader, e entry, position int) (Line, error) {
	line := Line{Number: int(e.line), failedBefore: e.failedBefore}
	var text []byte
	err := lines.skipTo(line.Number)
	if err == nil {
		text, err = lines.next()
	}
	if _, unreadable := errors.AsType[*fs.PathError](err); unreadable {
		return Line{}, err
	}
	if err == nil {
		line.Request, err = parseRequest(text, position, in.defaults)
	}
	if err == nil {
		line.digest = line.Request.digest()
	}
	if key(line.digest[:]) != e.digest {
		return Line{}, fmt.Errorf("%s:%d: the file has changed since it was checked", in.Path, e.line)
	}
	return line, nil
}
