package catalog

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/paceline-go/paceline/internal/spend"
	"github.com/paceline-go/paceline/internal/store"
	"github.com/paceline-go/paceline/internal/store/filestore"
)

// maxSource bounds the name of a source, so that the header fits a line however it is escaped.
const maxSource = 512

// Write replaces the catalog of a state directory, and returns its path. Readers see either
// the old prices or the new, and a failure leaves the old.
func Write(dir, source string, imported *Import, now time.Time) (path string, err error) {
	if f, err := Open(dir); errors.Is(err, store.ErrNewerFormat) {
		return "", err
	} else if err == nil {
		f.Close()
	}
	if err := filestore.MakeDirectory(dir); err != nil {
		return "", err
	}
	path, err = filestore.PricesPath(dir)
	if err != nil {
		return "", err
	}

	lines := make([]string, 0, len(imported.prices))
	for key, price := range imported.prices {
		lines = append(lines, encode(key, price))
	}
	slices.Sort(lines)
	body := strings.Join(lines, "")
	header, err := json.Marshal(Header{
		Version: formatVersion, Source: source[:min(len(source), maxSource)], Imported: now.UTC().Truncate(time.Second),
		Models: imported.Models, Length: int64(len(body)),
	})
	if err == nil {
		err = replace(path, string(header)+"\n"+body)
	}
	if err != nil {
		return "", fmt.Errorf("cannot store the prices: %w", err)
	}
	return path, nil
}

func encode(k key, price *spend.Price) string {
	var stored []variant
	for _, v := range append([]spend.Variant{{Rates: price.Rates}}, price.Variants...) {
		s := variant{Above: v.Above, Tier: v.Tier}
		for i, rate := range v.All() {
			s.Rates[i] = *rate
		}
		stored = append(stored, s)
	}
	text, _ := json.Marshal(stored) // it has no field that can fail
	return k.provider + "\t" + k.model + "\t" + string(text) + "\n"
}

func replace(path, text string) error {
	draft, err := os.CreateTemp(filepath.Dir(path), filepath.Base(path)+".*.tmp") // with mode 0600
	if err != nil {
		return err
	}
	_, err = io.WriteString(draft, text)
	if err = errors.Join(err, draft.Sync(), draft.Close()); err == nil {
		err = rename(draft.Name(), path)
	}
	if err != nil {
		_ = os.Remove(draft.Name()) // err is what matters
	}
	return err
}

// rename tries a few times, since Windows replaces no file while a program is reading it.
func rename(from, to string) (err error) {
	const tries, pause = 10, 20 * time.Millisecond
	for range tries {
		if err = os.Rename(from, to); err == nil {
			break
		}
		time.Sleep(pause)
	}
	return err
}
