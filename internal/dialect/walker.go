package dialect

import "slices"

// A walker finds the short strings and each true in JSON documents that come in pieces, in constant
// memory. It skips whatever lies between documents, and does not validate.
type walker struct {
	depth  int // of objects; arrays do not count, so their strings go by the array's key
	keys   [maxWalkDepth]word
	hidden int // the depth of an object that is not looked into, or 0

	inString, escaped bool
	text              []byte // of the last string, up to one byte more than maxWalkText
	pending           bool   // it has ended, and what follows says if it is a key
	isTrue            bool   // the current value is no string, but true
	from, to          int    // where it lies, between its quotes
	offset            int    // of the next piece
}

const (
	maxWalkDepth = 12
	maxWalkText  = 512
)

// A word is a key. One that is too long for it is empty.
type word struct {
	text [24]byte
	len  uint8
}

func (k *word) set(text []byte) {
	k.len = 0
	if len(text) <= len(k.text) {
		k.len = uint8(copy(k.text[:], text))
	}
}

// key returns the key of the current value or, with up, that of an object around it.
func (w *walker) key(up int) []byte {
	if up >= w.depth {
		return nil
	}
	k := &w.keys[w.depth-1-up]
	return k.text[:k.len]
}

// onlyUnder reports whether every object around the current value has one of some keys.
func (w *walker) onlyUnder(keys []string) bool {
	for up := 1; up < w.depth; up++ {
		if !slices.Contains(keys, string(w.key(up))) {
			return false
		}
	}
	return true
}

// walk calls visit for each value that is true or a string, still escaped. It skips long
// strings, but for the start of sealed reasoning.
func (w *walker) walk(p []byte, visit func(text []byte)) {
	for i := 0; i < len(p); i++ {
		c := p[i]
		switch {
		case w.inString:
			i += w.readString(p[i:], w.offset+i)
			continue
		case isSpace(c), w.depth == 0 && c != '{':
			continue
		case w.pending && c == ':':
			w.keys[w.depth-1].set(w.text)
		case w.pending && (len(w.text) <= maxWalkText || string(w.key(0)) == sealedKey):
			visit(w.text)
		case c == 't' && w.hidden == 0:
			w.isTrue = true
			visit(nil)
			w.isTrue = false
		}
		w.pending = false
		switch c {
		case '"':
			w.inString, w.text, w.from = true, w.text[:0], w.offset+i+1
		case '{':
			if w.hidden == 0 && (w.depth == maxWalkDepth || w.holdsUsersData()) {
				w.hidden = w.depth + 1
			}
			w.depth++
		case '}':
			if w.hidden == w.depth {
				w.hidden = 0
			}
			w.depth--
		}
	}
	w.offset += len(p)
}

// readString returns the index of the last byte of p that belongs to the string in hand.
func (w *walker) readString(p []byte, offset int) int {
	from := 0
	if w.escaped {
		from = 1
	}
	end := stringEnd(p[from:])
	if end < 0 {
		w.escaped = endsInEscape(p[from:])
	} else {
		p = p[:from+end]
		w.inString, w.escaped, w.pending, w.to = false, false, w.hidden == 0, offset+len(p)
	}
	w.text = append(w.text, p[:min(len(p), maxWalkText+1-len(w.text))]...)
	return len(p)
}

// holdsUsersData reports whether the object that opens here has fields that the user has
// named, which mean nothing to the provider.
func (w *walker) holdsUsersData() bool {
	switch string(w.key(0)) {
	case "metadata", "parameters", "schema", "input_schema", "args", "arguments", "functionResponse", "function_response", "attributes",
		"input_examples", "json", "result":
		return true
	case "input":
		return w.depth > 1 // a tool's
	}
	return false
}
