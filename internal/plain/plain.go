// Package plain deals with text from users and providers: it keeps that from acting on
// a terminal, and finds the word that a user probably meant.
package plain

import (
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"
)

// Text returns s with all that is not printable, such as escape sequences, line
// breaks and changes of direction, spelled out as in a Go string.
func Text(s string) string {
	if utf8.ValidString(s) && !strings.ContainsFunc(s, func(r rune) bool { return !unicode.IsPrint(r) }) {
		return s
	}
	quoted := strconv.Quote(s)
	return quoted[1 : len(quoted)-1]
}
