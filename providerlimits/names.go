package providerlimits

import (
	"path"
	"regexp"
	"strings"
	"unicode"
)

func isSeparator(r rune) bool { return !unicode.IsLetter(r) && !unicode.IsDigit(r) }

// fold gives a name in lower case, with the full-width letters of East Asian
// keyboards as plain ones. Going by upper case makes it agree with variables.
func fold(name string) string {
	return strings.Map(func(r rune) rune {
		if '！' <= r && r <= '～' {
			r += '!' - '！'
		}
		return unicode.ToLower(unicode.ToUpper(r))
	}, strings.TrimSpace(name))
}

// squash keeps the letters and digits of a folded name. That is all a
// variable's name can spell, so models are compared in this form everywhere.
func squash(name string) string {
	return strings.Map(func(r rune) rune {
		if isSeparator(r) {
			return -1
		}
		return r
	}, fold(name))
}

var (
	punctuation = regexp.MustCompile(`[^\pL\p{Nd}*]+`)
	// A suffix that picks a snapshot: -2024-08-06, -20241022, -20241022-v2-0,
	// -0613, -2411, -05-20, -09-2025, -002 or -latest.
	snapshot = regexp.MustCompile(`(-?20\d\d-?[01]\d-?[0-3]\d(-?v\d(-?\d)?)?|-(0\d|1[0-2])[0-3]\d|-2[3-9][01]\d|-[01]\d-(20)?\d\d|-00\d|-?latest)+$`)
)

// dashed gives a name in lower case with one dash for each run of punctuation.
// Patterns match this form, so that gpt-4-* does not cover gpt-4o.
func dashed(name string) string {
	name = strings.TrimPrefix(fold(name), "models/")
	return strings.Trim(punctuation.ReplaceAllString(name, "-"), "-")
}

func undated(name string) string {
	if at := snapshot.FindStringIndex(name); at != nil && at[0] > 0 {
		return name[:at[0]]
	}
	return name
}

// model is a model's name in the forms that patterns are compared with.
type model struct {
	full, base       string // dashed, with and without its date
	fullKey, baseKey string // the same, squashed
}

func parseModel(name string) model {
	full := dashed(name)
	base := undated(full)
	return model{full: full, base: base, fullKey: squash(full), baseKey: undated(squash(base))}
}

// A pattern is a squashed, undated model name, or a dashed one with stars.
type pattern string

const anyModel pattern = "*"

// parsePattern reports false for text that could match no model.
func parsePattern(text string) (pattern, bool) {
	if strings.TrimSpace(text) == "" {
		return anyModel, true
	}
	m := parseModel(text)
	if strings.Contains(m.full, "*") {
		return pattern(m.full), true
	}
	return pattern(m.baseKey), m.baseKey != ""
}

// fit says how closely p describes m: 0 for not at all, and more for closer.
func (p pattern) fit(m model) int {
	text := string(p)
	stars := strings.Count(text, "*")
	switch {
	case stars > 0 && (glob(text, m.full) || glob(text, m.base)):
		return 1 + len(text) - stars
	case text == m.fullKey:
		return 3 + len(m.full)
	case text == m.baseKey:
		return 2 + len(m.full)
	}
	return 0
}

func glob(pattern, name string) bool {
	ok, _ := path.Match(pattern, name) // a dashed pattern cannot be malformed
	return ok
}
