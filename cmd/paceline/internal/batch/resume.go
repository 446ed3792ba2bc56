package batch

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
)

// Earlier is what the output held before this run.
type Earlier struct {
	Unrelated int // results whose ids are not in the input; they stay

	outdated []int // the numbers of the lines whose request has changed, or that repeat an id
	torn     int64 // bytes of an incomplete last line
}

// Outdated returns how many results have to leave the output, since their request has
// changed or an earlier line answers it.
func (e *Earlier) Outdated() int { return len(e.outdated) }

// Resume marks the requests that an output already answers. It changes no file, and takes no lock.
func (in *Input) Resume(ctx context.Context, path string) (earlier Earlier, err error) {
	earlier.torn, err = in.readResults(ctx, path, func(number int, e *entry, matches bool) {
		switch {
		case e == nil:
			earlier.Unrelated++
		case matches && !e.answered:
			e.answered = true
			in.Groups[e.group].Answered++
		default:
			earlier.outdated = append(earlier.outdated, number)
		}
	})
	return earlier, err
}

// readResults visits each result in a file, which need not exist. It gives the entry of the
// request with that id, or nil, and whether the result is for that request as it is now. It
// returns the size of a torn last line.
func (in *Input) readResults(ctx context.Context, path string, visit func(number int, e *entry, matches bool)) (torn int64, _ error) {
	if exists, err := in.checkWritable(path); !exists || err != nil {
		return 0, err
	}
	file, err := os.Open(path)
	if err != nil {
		return 0, err
	}
	defer file.Close()

	lines := newLineReader(file, maxResult)
	for ctx.Err() == nil {
		line, err := lines.next()
		if errors.Is(err, io.EOF) {
			return 0, nil
		}
		if err != nil && !errors.Is(err, errLongLine) {
			return 0, err
		}
		r, ok := parseResult(line)
		if !ok && err == nil && !lines.terminated() && isTorn(line) {
			return int64(len(lines.buffer)), nil
		}
		if !ok {
			return 0, fmt.Errorf("%s:%d: not a result of paceline batch, so the file is left as it is; name another output or, if the line is damaged, delete it", path, lines.number)
		}
		if i, known := in.byID[r.id]; known {
			visit(lines.number, &in.entries[i], in.entries[i].digest == r.digest)
		} else {
			visit(lines.number, nil, false)
		}
	}
	return 0, ctx.Err()
}

// checkWritable fails if a path holds something that results must not be written to.
func (in *Input) checkWritable(path string) (exists bool, _ error) {
	info, err := os.Stat(path)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return false, nil
	case err != nil:
		return false, err
	case os.SameFile(info, in.info):
		return true, fmt.Errorf("%s is the input, and results would be written to it; name another output", path)
	case !info.Mode().IsRegular():
		return true, fmt.Errorf("%s is not a regular file; the next run reads the output, to resume", path)
	}
	return true, nil
}

// moveLines moves some lines, by their ascending numbers, from one file to the end of another.
// They are stored there before the first file is replaced, so a kill loses none.
func moveLines(from string, numbers []int, to *resultFile) error {
	source, err := os.Open(from)
	if err != nil {
		return err
	}
	defer source.Close()
	info, err := source.Stat()
	if err != nil {
		return err
	}
	rest, err := os.CreateTemp(filepath.Dir(from), filepath.Base(from)+".*.tmp")
	if err != nil {
		return err
	}
	defer os.Remove(rest.Name())

	err = divideLines(source, numbers, to, rest)
	// Windows does not replace a file that is open.
	err = errors.Join(err, to.close(), rest.Sync(), rest.Close(), source.Close(), os.Chmod(rest.Name(), info.Mode().Perm()))
	if err != nil {
		return err
	}
	return os.Rename(rest.Name(), from)
}

func divideLines(source io.Reader, numbers []int, chosen *resultFile, rest io.Writer) error {
	lines, buffered := newLineReader(source, maxResult), bufio.NewWriter(rest)
	for {
		line, err := lines.next()
		switch {
		case errors.Is(err, io.EOF):
			return buffered.Flush()
		case err != nil:
		case len(numbers) > 0 && numbers[0] == lines.number:
			numbers = numbers[1:]
			err = chosen.write(append(line, '\n'))
		default:
			_, err = buffered.Write(append(line, '\n'))
		}
		if err != nil {
			return err
		}
	}
}
