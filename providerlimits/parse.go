package providerlimits

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"strings"
	"unicode/utf8"

	"github.com/tidwall/jsonc"

	"github.com/paceline-go/paceline/internal/env"
)

// parser walks a limits file token by token. Unmarshalling would hide repeated
// keys and lose the place of a bad value.
type parser struct {
	table *Table
	path  string
	typed []byte // the file as the user wrote it
	text  []byte // the same length, with spaces for its comments and trailing commas
	dec   *json.Decoder
	start int      // the offset of the last token read
	keys  []string // the keys that lead to it

	secret bool // a string may be an API key, so errors must not quote it

	counted, lines int // an offset, and the line breaks before it
}

// parse adds the contents of a limits file to t.
func (t *Table) parse(path string, typed []byte) error {
	text := jsonc.ToJSON(withLineFeeds(typed))
	p := &parser{table: t, path: path, typed: typed, text: text, dec: json.NewDecoder(bytes.NewReader(text))}
	p.dec.UseNumber()
	if err := p.checkSyntax(); err != nil {
		return err
	}
	return p.object(squash, func(key string) error {
		switch squash(key) {
		case "schema": // "$schema" is for editors
			return p.string(func(string) error { return nil })
		case "hosts":
			return p.hosts()
		case "limits":
			return p.object(settingName, p.provider)
		case "prices":
			return p.object(settingName, p.pricesOf)
		case "budgets":
			return p.object(func(name string) string { return name }, p.budget)
		case "tenants":
			return p.tenants()
		case "shared":
			p.secret = true
			defer func() { p.secret = false }()
			return p.list(p.sharedQuota)
		case "routes":
			p.secret = true
			defer func() { p.secret = false }()
			return p.routes()
		}
		return p.errorf(`unknown key; want "hosts", "limits", "prices", "budgets", "tenants", "routes" or "shared"`)
	})
}

// withLineFeeds replaces each carriage return that ends a line alone, so that it ends a
// comment too.
func withLineFeeds(text []byte) []byte {
	text = bytes.ReplaceAll(text, []byte("\r\n"), []byte(" \n"))
	return bytes.ReplaceAll(text, []byte("\r"), []byte("\n"))
}

func (p *parser) checkSyntax() error {
	if len(bytes.TrimSpace(p.text)) == 0 {
		return &FileError{Path: p.path, Err: errors.New("empty; want a JSON object, such as {}")}
	}
	// The decoder would replace bad bytes, leaving a name that matches nothing.
	if p.start = bytes.IndexRune(p.text, utf8.RuneError); p.start >= 0 {
		return p.errorf("not valid UTF-8 or UTF-16; save the file as UTF-8")
	}
	err := json.Unmarshal(p.text, new(json.RawMessage))
	if e, ok := errors.AsType[*json.SyntaxError](err); ok {
		p.start = max(0, int(e.Offset)-1)
		if bytes.ContainsAny(p.text[p.start:p.start+1], "/#") && strings.HasPrefix(e.Error(), "invalid character") {
			return p.errorf("not valid JSON: %w (a comment starts with //, or stands between /* and */)", e)
		}
		return p.errorf("not valid JSON: %w", e)
	}
	return err
}

func (p *parser) hosts() error {
	return p.object(strings.ToLower, func(host string) error {
		p.keys[len(p.keys)-1] = withoutSecrets(host)
		keyStart := p.start
		token, err := p.next()
		if err != nil {
			return err
		}
		provider, ok := token.(string)
		if !ok {
			return p.errorf(`found %s; want a provider's name, such as "openai"`, p.describe(token))
		}
		if err := addHost(p.table.fileHosts, host, provider); err != nil {
			p.start = keyStart
			return p.errorf("%w", err)
		}
		p.mention(provider, true)
		p.record(p.place(p.start), provider)
		return nil
	})
}

func (p *parser) provider(provider string) error {
	if squash(provider) == "" {
		return p.errorf("want a provider's name")
	}
	p.mention(provider, false)
	identity := func(name string) string {
		models, _ := parsePattern(name)
		return string(models)
	}
	return p.object(identity, func(name string) error {
		if _, ok := parseQuantity(name); ok {
			return p.errorf(`want a model here; for all models write "*": {%q: ...}`, name)
		}
		models, ok := parsePattern(name)
		if !ok {
			return p.errorf(`want a model's name, or a pattern such as "*"`)
		}
		return p.object(squash, func(key string) error { return p.limit(provider, models, key) })
	})
}

func (p *parser) limit(provider string, models pattern, key string) error {
	q, ok := parseQuantity(key)
	if !ok {
		return p.errorf(`unknown key; want "rpm", "tpm", "concurrency" or "burst"`)
	}
	before := len(p.table.entries)
	err := p.figure(func(text string) error {
		value, err := env.ParseCap(text)
		p.table.rules.add(provider, q, rule{models: models, value: value, origin: Origin{Kind: FromFile, Name: p.path}})
		return err
	})
	if len(p.table.entries) > before {
		e := &p.table.entries[before]
		e.provider, e.models, e.quantity = provider, models, q
	}
	return err
}

// mention notes that the last token read names a provider.
func (p *parser) mention(provider string, forHost bool) {
	p.table.mentions = append(p.table.mentions, mention{p.place(p.start), provider, forHost})
}

// record notes the value that the present keys lead to.
func (p *parser) record(from, value string) {
	keys := make([]string, len(p.keys))
	for i, key := range p.keys {
		keys[i] = withoutSecrets(key)
	}
	p.table.entries = append(p.table.entries, entry{Setting: env.Setting{Name: strings.Join(keys, "."), Value: value, From: from}})
}

// place returns the file and line of an offset, which must not be below the last one given.
func (p *parser) place(offset int) string {
	p.lines += bytes.Count(p.text[p.counted:offset], []byte("\n"))
	p.counted = offset
	return fmt.Sprintf("%s:%d", p.path, p.lines+1)
}

// object calls member for each key of an object, to read that key's value.
// Keys with the same identity are duplicates.
func (p *parser) object(identity func(key string) string, member func(key string) error) error {
	token, err := p.next()
	if err != nil || token == nil && len(p.keys) > 0 {
		return err
	}
	if token != json.Delim('{') {
		return p.errorf("found %s; want an object", p.describe(token))
	}
	seen := map[string]string{}
	for {
		token, err := p.next()
		key, ok := token.(string)
		if !ok {
			return err // the closing brace
		}
		p.keys = append(p.keys, key)
		id := identity(key)
		if first, ok := seen[id]; ok {
			return p.errorf("duplicate key: it means the same as the earlier %q", first)
		}
		seen[id] = key
		if err := member(key); err != nil {
			return err
		}
		p.keys = p.keys[:len(p.keys)-1]
	}
}

// list calls element to read each value of a list.
func (p *parser) list(element func() error) error {
	token, err := p.next()
	if err != nil || token == nil {
		return err
	}
	if token != json.Delim('[') {
		return p.errorf("found %s; want a list, in square brackets", p.describe(token))
	}
	for p.dec.More() {
		if err := element(); err != nil {
			return err
		}
	}
	_, err = p.next()
	return err
}

// string reads a string, and passes it to use.
func (p *parser) string(use func(string) error) error {
	token, err := p.next()
	if err != nil {
		return err
	}
	text, ok := token.(string)
	if !ok {
		return p.errorf("found %s; want a string, in quotes", p.describe(token))
	}
	if err := use(text); err != nil {
		return p.errorf("%w", err)
	}
	return nil
}

// offset returns where the next token starts.
func (p *parser) offset() int {
	return len(p.text) - len(bytes.TrimLeft(p.text[p.dec.InputOffset():], " \t\r\n,:"))
}

func (p *parser) next() (json.Token, error) {
	p.start = p.offset()
	token, err := p.dec.Token()
	if err != nil {
		return nil, p.errorf("%w", err)
	}
	return token, nil
}

// errorf returns an error at the last token read.
func (p *parser) errorf(format string, args ...any) error {
	err := fmt.Errorf(format, args...)
	if len(p.keys) > 0 {
		err = fmt.Errorf("%q: %w", strings.Join(p.keys, "."), err)
	}
	return errorAt(p.path, p.typed, p.start, err)
}

func (p *parser) describe(token json.Token) string {
	switch token {
	case nil:
		return "null"
	case json.Delim('{'):
		return "an object"
	case json.Delim('['):
		return "a list"
	}
	text, ok := token.(string)
	switch {
	case ok && p.secret:
		return "a string"
	case ok:
		return fmt.Sprintf("%q", text)
	}
	return fmt.Sprint(token)
}
