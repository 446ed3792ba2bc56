package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net/http"
	"net/url"
	"os"
	"strings"
	"time"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"

	"github.com/paceline-go/paceline/cmd/paceline/internal/screen"
	"github.com/paceline-go/paceline/internal/env"
	"github.com/paceline-go/paceline/internal/plain"
	"github.com/paceline-go/paceline/internal/spend/catalog"
)

const (
	catalogURL = "https://models.dev/api.json"

	// maxCatalog is about ten times the size of that catalog, in bytes.
	maxCatalog = 32 << 20

	downloadTimeout = 2 * time.Minute
)

func importPrices(ctx context.Context, c console, from string, asJSON bool) error {
	vars, err := env.Source{}.Coordinator()
	if err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, downloadTimeout)
	defer cancel()
	source, imported, err := readCatalog(ctx, from)
	if err != nil {
		return fmt.Errorf("cannot import %q, so the prices stay as they were: %w", source, err)
	}
	now := time.Now().UTC().Truncate(time.Second)
	path, err := catalog.Write(vars.Path, source, imported, now)
	if err != nil {
		return err
	}

	if asJSON {
		return c.printJSON(pricesReport{Imported: &importedPrices{source, now, imported.Models, path}, Prices: []priceLine{}})
	}
	c.Print(fmt.Sprintf("Imported the prices of %s at %s from %s.", screen.Count(imported.Models, "model"), screen.Count(imported.Providers, "provider"), plain.Text(source)))
	if imported.Skipped > 0 {
		c.Print("Left out " + screen.Count(imported.Skipped, "model") + " with a price that makes no sense.")
	}
	c.Print("They are in " + plain.Text(path) + ".")
	return nil
}

// readCatalog reads a file or a URL. The source that it returns is fit to be stored and shown.
func readCatalog(ctx context.Context, from string) (source string, _ *catalog.Import, err error) {
	var r io.ReadCloser
	if strings.Contains(from, "://") {
		source, r, err = download(ctx, from)
	} else {
		source, r, err = openCatalogFile(from)
	}
	if err != nil {
		return source, nil, err
	}
	defer r.Close()

	// PowerShell's redirection writes UTF-16, and some editors a byte order mark.
	text, err := io.ReadAll(io.LimitReader(transform.NewReader(r, unicode.BOMOverride(transform.Nop)), maxCatalog+1))
	switch {
	case err != nil:
		return source, nil, withoutLocation(err)
	case len(text) > maxCatalog:
		return source, nil, fmt.Errorf("it is larger than %d MiB", maxCatalog>>20)
	}
	imported, err := catalog.Parse(text)
	return source, imported, err
}

func openCatalogFile(name string) (source string, _ io.ReadCloser, err error) {
	source, err = env.ParsePath(name)
	if err != nil {
		return name, nil, err
	}
	f, err := os.Open(source)
	return source, f, withoutLocation(err)
}

func download(ctx context.Context, address string) (source string, _ io.ReadCloser, _ error) {
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, address, nil)
	if err != nil || req.URL.Scheme != "http" && req.URL.Scheme != "https" {
		return "the URL", nil, errors.New("want a file, or a URL that starts with http:// or https://")
	}
	source = (&url.URL{Scheme: req.URL.Scheme, Host: req.URL.Host, Path: req.URL.Path}).String() // the rest may hold a secret
	req.Header.Set("User-Agent", "paceline")
	req.Close = true
	resp, err := (&http.Client{Transport: newBase()}).Do(req)
	if err != nil {
		return source, nil, withoutLocation(err)
	}
	if resp.StatusCode != http.StatusOK {
		resp.Body.Close()
		return source, nil, fmt.Errorf("the server answered %d %s", resp.StatusCode, http.StatusText(resp.StatusCode))
	}
	return source, resp.Body, nil
}

// withoutLocation takes the path or URL off an error, since the caller names the source.
func withoutLocation(err error) error {
	if e, ok := errors.AsType[*url.Error](err); ok {
		return e.Err
	}
	if e, ok := errors.AsType[*fs.PathError](err); ok {
		return e.Err
	}
	return err
}
