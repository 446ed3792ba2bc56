package dialect

import (
	"bytes"
	"encoding/binary"
	"strconv"
	"unicode/utf16"
	"unicode/utf8"

	"github.com/tidwall/gjson"
)

// Text is weighed in quarters of a token, so that an ASCII character weighs 1.
const perToken = 4

// EstimateText guesses how many tokens a text in any script makes.
func EstimateText(text string) int { return tokensOf(weigh([]byte(text))) }

func tokensOf(weight int) int { return clampTokens((weight + perToken - 1) / perToken) }

func runeWeight(r rune) int {
	switch {
	case r < utf8.RuneSelf:
		return 1
	case r < 0x1000: // alphabets: Greek, Cyrillic, Arabic, Indic, Thai
		return 2
	case r < 0x10000: // Chinese, Japanese, Korean and symbols
		return perToken
	default: // emoji
		return 2 * perToken
	}
}

// weigh takes UTF-8.
func weigh(s []byte) (weight int) {
	for len(s) > 0 {
		n := countASCII(s)
		weight, s = weight+n, s[n:]
		for len(s) > 0 && s[0] >= utf8.RuneSelf {
			r, size := utf8.DecodeRune(s)
			weight, s = weight+runeWeight(r), s[size:]
		}
	}
	return weight
}

// countASCII returns how many bytes at the start of s are ASCII.
func countASCII(s []byte) (n int) {
	const highBits = 0x8080808080808080
	le := binary.LittleEndian
	for ; n+64 <= len(s); n += 64 {
		b := s[n : n+64]
		if (le.Uint64(b)|le.Uint64(b[8:])|le.Uint64(b[16:])|le.Uint64(b[24:])|le.Uint64(b[32:])|le.Uint64(b[40:])|le.Uint64(b[48:])|le.Uint64(b[56:]))&highBits != 0 {
			break
		}
	}
	for n+8 <= len(s) && le.Uint64(s[n:])&highBits == 0 {
		n += 8
	}
	for n < len(s) && s[n] < utf8.RuneSelf {
		n++
	}
	return n
}

// weighEscaped takes the inside of a JSON string, and gives the weight of the
// text that it stands for.
func weighEscaped(s []byte) int {
	weight := weigh(s)
	for {
		i := bytes.IndexByte(s, '\\')
		if i < 0 || i+1 == len(s) {
			return weight
		}
		if s[i+1] != 'u' || i+6 > len(s) {
			weight, s = weight-1, s[i+2:]
			continue
		}
		code, _ := strconv.ParseUint(string(s[i+2:i+6]), 16, 16) // a broken escape weighs as NUL
		if r := rune(code); utf16.IsSurrogate(r) {
			weight += runeWeight(utf8.MaxRune) / 2
		} else {
			weight += runeWeight(r)
		}
		weight, s = weight-6, s[i+6:]
	}
}

// unescape returns a copy of the text that the inside of a JSON string stands for.
func unescape(s []byte) string {
	if bytes.IndexByte(s, '\\') < 0 {
		return string(s)
	}
	return gjson.Parse(`"` + string(s) + `"`).Str
}

// stringEnd returns the index of the quote that closes a JSON string, or -1. s
// starts inside the string, and not in the middle of an escape.
func stringEnd(s []byte) int {
	for from := 0; ; {
		i := bytes.IndexByte(s[from:], '"')
		if i < 0 {
			return -1
		}
		if !endsInEscape(s[from : from+i]) {
			return from + i
		}
		from += i + 1
	}
}

// endsInEscape reports whether the byte after s would be escaped.
func endsInEscape(s []byte) bool {
	n := 0
	for n < len(s) && s[len(s)-1-n] == '\\' {
		n++
	}
	return n%2 == 1
}

func isDigit(c byte) bool { return '0' <= c && c <= '9' }

func isSpace(c byte) bool { return c == ' ' || c == '\n' || c == '\r' || c == '\t' }
