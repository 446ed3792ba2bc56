package dialect

import "bytes"

// eachMember calls visit with the key and the value of each member of a JSON object, without
// copying them. It reports whether the object is whole.
func eachMember(b []byte, visit func(key, value []byte)) (whole bool) {
	b, ok := bytes.CutPrefix(b, []byte("{"))
	for ok {
		b = bytes.TrimLeft(b, ", \t\r\n")
		if !bytes.HasPrefix(b, []byte(`"`)) {
			return bytes.HasPrefix(b, []byte("}"))
		}
		var key []byte
		key, b, ok = cutString(b)
		end := valueEnd(b)
		visit(key, b[:end])
		b = b[end:]
	}
	return false
}

// cutString splits off the JSON string with which b begins, still escaped. If that is a key,
// rest begins with its value.
func cutString(b []byte) (text, rest []byte, isKey bool) {
	end := stringEnd(b[1:])
	if end < 0 {
		return b[1:], nil, false
	}
	text, rest = b[1:1+end], b[2+end:]
	if value, ok := bytes.CutPrefix(bytes.TrimLeft(rest, " \t\r\n"), []byte(":")); ok {
		return text, bytes.TrimLeft(value, " \t\r\n"), true
	}
	return text, rest, false
}

// valueEnd returns the length of the JSON value with which b begins, or len(b) if it is cut short.
func valueEnd(b []byte) int {
	depth := 0
	for i := 0; i < len(b); i++ {
		switch b[i] {
		case '"':
			end := stringEnd(b[i+1:])
			if end < 0 {
				return len(b)
			}
			i += 1 + end
		case '{', '[':
			depth++
		case '}', ']':
			if depth--; depth <= 0 {
				return i + 1 + depth // a number or a string ends before the bracket
			}
		case ',':
			if depth == 0 {
				return i
			}
		}
	}
	return len(b)
}
