// Package catalog keeps the prices that "paceline prices import" has stored, in a file of the
// state directory.
//
// The file is text. Its first line is a [Header] in JSON. Each further line is a provider, a
// model and their prices in JSON, with tabs between. The lines are sorted, so a program finds
// one price by a binary search, and reads a few kilobytes however many there are.
package catalog

import (
	"bufio"
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"sort"
	"strings"
	"time"

	"github.com/paceline-go/paceline/internal/dialect"
	"github.com/paceline-go/paceline/internal/spend"
	"github.com/paceline-go/paceline/internal/store"
	"github.com/paceline-go/paceline/internal/store/filestore"
)

const (
	formatVersion = 1

	// maxLine bounds each line of the file, with its line feed.
	maxLine = 4096
)

var errDamaged = errors.New(`it is damaged; run "paceline prices import" again`)

// A Header says where the prices have come from.
type Header struct {
	Version  int       `json:"version"`
	Source   string    `json:"source"`
	Imported time.Time `json:"imported"`
	Models   int       `json:"models"`
	Length   int64     `json:"length"` // of the lines that follow, which shows a file that was cut short
}

// A variant is a [spend.Variant] as it is stored. A line has a list of them, the base first.
type variant struct {
	Above int      `json:"above,omitempty"`
	Tier  string   `json:"tier,omitempty"`
	Rates [7]int64 `json:"rates"` // in the order of spend.Rates.All
}

// A File is an open catalog. It keeps its contents if the prices are imported again.
type File struct {
	Header
	Path string

	file  *os.File
	lines *io.SectionReader // from the line feed that ends the header
}

// Open opens the catalog of the first of some state directories that has one. The error
// matches [fs.ErrNotExist] if none has.
func Open(dirs ...string) (*File, error) {
	for _, dir := range dirs {
		if dir == "" {
			continue
		}
		if f, err := open(dir); !errors.Is(err, fs.ErrNotExist) {
			return f, err
		}
	}
	return nil, fs.ErrNotExist
}

func open(dir string) (*File, error) {
	path, err := filestore.PricesPath(dir)
	if err != nil {
		return nil, err
	}
	f := &File{Path: path}
	f.file, err = os.Open(path)
	if err != nil {
		return nil, err
	}
	if err := f.readHeader(); err != nil {
		f.Close()
		return nil, f.describe(err)
	}
	return f, nil
}

func (f *File) readHeader() error {
	info, err := f.file.Stat()
	if err != nil {
		return err
	}
	line, err := bufio.NewReaderSize(f.file, maxLine).ReadSlice('\n')
	switch {
	case err != nil, json.Unmarshal(line, &f.Header) != nil:
		return errDamaged
	case f.Version > formatVersion:
		return store.ErrNewerFormat
	case f.Version < 1, int64(len(line))+f.Length != info.Size():
		return errDamaged
	}
	f.lines = io.NewSectionReader(f.file, int64(len(line))-1, f.Length+1)
	return nil
}

func (f *File) describe(err error) error {
	return fmt.Errorf("the imported prices in %q cannot be read: %w", f.Path, err)
}

// Close frees the file.
func (f *File) Close() { _ = f.file.Close() } // it was only read

// Find returns the price of a model, or nil. The model's id must match exactly, since a
// name that is only similar may cost many times as much.
func (f *File) Find(provider, model string) (*spend.Price, error) {
	model = strings.TrimPrefix(model, "models/") // Gemini takes either form
	for _, name := range dialect.Names(provider) {
		line, err := f.search([]byte(name + "\t" + model + "\t"))
		if err != nil {
			return nil, f.describe(err)
		}
		if line != nil {
			found, err := f.decode(line)
			return found.Price, err
		}
	}
	return nil, nil //nolint:nilnil // a model may have no price
}

// search returns the line that starts with key, or nil.
func (f *File) search(key []byte) (line []byte, err error) {
	window := make([]byte, 2*maxLine)
	lineAfter := func(offset int) []byte {
		n, readErr := f.lines.ReadAt(window, int64(offset))
		if readErr != nil && !errors.Is(readErr, io.EOF) {
			err = readErr
		}
		_, rest, _ := bytes.Cut(window[:n], []byte("\n"))
		line, _, _ := bytes.Cut(rest, []byte("\n"))
		return line
	}
	line = lineAfter(sort.Search(int(f.Length), func(offset int) bool {
		line := lineAfter(offset)
		return len(line) == 0 || bytes.Compare(line, key) >= 0
	}))
	if !bytes.HasPrefix(line, key) {
		return nil, err
	}
	return line, err
}

// All returns every price, by provider and model.
func (f *File) All() (all []spend.NamedPrice, _ error) {
	lines := bufio.NewScanner(io.NewSectionReader(f.lines, 1, f.Length))
	for lines.Scan() {
		price, err := f.decode(lines.Bytes())
		if err != nil {
			return nil, err
		}
		all = append(all, price)
	}
	if err := lines.Err(); err != nil {
		return nil, f.describe(err)
	}
	return all, nil
}

func (f *File) decode(line []byte) (spend.NamedPrice, error) {
	fields := bytes.SplitN(line, []byte("\t"), 3)
	var stored []variant
	if len(fields) < 3 || json.Unmarshal(fields[2], &stored) != nil || len(stored) == 0 {
		return spend.NamedPrice{}, f.describe(errDamaged)
	}
	variants := make([]spend.Variant, len(stored))
	for i, v := range stored {
		variants[i] = spend.Variant{Above: v.Above, Tier: v.Tier}
		for j, rate := range variants[i].All() {
			if *rate = v.Rates[j]; *rate < 0 || *rate > store.MaxAmount {
				return spend.NamedPrice{}, f.describe(errDamaged)
			}
		}
	}
	price := &spend.Price{Rates: variants[0].Rates, Variants: variants[1:], Origin: spend.Imported, Source: f.Source}
	return spend.NamedPrice{Provider: string(fields[0]), Model: string(fields[1]), Price: price}, nil
}

// Behind returns a function that gives a model's price: that of own, which may be nil, or else
// that of the catalog in dirs as it is then. A catalog that cannot be read is passed to failed.
func Behind(own func(provider, model string) *spend.Price, dirs []string, failed func(error)) func(provider, model string) *spend.Price {
	return func(provider, model string) (price *spend.Price) {
		if own != nil {
			if price = own(provider, model); price != nil {
				return price
			}
		}
		f, err := Open(dirs...)
		if err == nil {
			defer f.Close()
			price, err = f.Find(provider, model)
		}
		// An unusable directory has a warning of its own.
		if err != nil && !errors.Is(err, fs.ErrNotExist) && !errors.Is(err, store.ErrUnusable) {
			failed(err)
		}
		return price
	}
}
