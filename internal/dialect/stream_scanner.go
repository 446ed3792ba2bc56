package dialect

import "slices"

// A scanner reads JSON documents in pieces, in constant memory. It follows only
// the few paths that lead to usage, an error or the first sign of an answer,
// and elsewhere just counts brackets. It does not validate.
type scanner struct {
	tally    tally
	list     usageList
	bill     billState
	answered bool // a part of an answer was seen, before any error
	stopped  bool // a reason for the answer's end was given
	text     int  // bytes of the answer's text
	deltas   int  // the same, in the events of an API that later repeats the text whole
	event         // the document in hand

	word [maxModel]byte // the start of a string that spans pieces, or a stated cost
	head []byte         // the start of the document, or its error, in case it failed
}

// An event is the state of one document.
type event struct {
	label   label
	failed  bool // it holds an error
	chunked bool // it has choices, so that answered tells whether it held anything
	stray   bool // it is not JSON
	counted bool // it holds usage
	keyed   bool // it is not an empty object

	path    [maxPath]level
	depth   int // of path
	skipped int // depth below the path
	role    role
	wantKey bool

	inString, escaped bool
	lastKey           keyKind // what the last string says of the next, if it is a key
	wordLen           int
	tagged            taggedCount

	inNumber, fraction bool
	number             int // negative if it is not a count
}

const (
	maxPath = 8
	maxHead = 16 << 10
)

// A level is an object or an array that is open.
type level struct {
	role  role
	array bool
}

// next forgets the document in hand.
func (s *scanner) next() { s.event, s.head = event{}, s.head[:0] }

// isOpen reports whether a document has begun and not ended.
func (s *scanner) isOpen() bool { return s.depth > 0 || s.stray }

// scan reads up to the end of a document, and returns what it did not read.
// The elements of an outermost array count as documents.
func (s *scanner) scan(p []byte) (rest []byte, ended bool) {
	from, i := 0, 0 // p[from:i] belongs in head
	for i < len(p) && !ended && !s.stray {
		if s.inString {
			i += s.scanString(p[i:])
			continue
		}
		c := p[i]
		i++
		switch {
		case s.skipped > 0:
			switch c {
			case '"':
				s.inString = true
			case '{', '[':
				s.skipped, s.lastKey = s.skipped+1, otherKey
			case '}', ']':
				s.skipped--
			case ',':
				s.lastKey = otherKey
			}
		case s.depth == 0:
			from = i - 1
			switch {
			case c == '{':
				s.role = root
				s.open(false)
			case c == '[' || c == ',' || c == ']' || isSpace(c):
				from = i
			default:
				s.stray = true
			}
		case c == '"':
			s.inString = true
		case c == ':':
			s.wantKey, s.keyed = false, true
			if s.role == errorValue && s.path[s.depth-1].role != errorValue && !s.failed && len(s.head)+i-from > maxHead/2 {
				s.head, from = append(s.head[:0], `{"error":`...), i
			}
		case c == '{' || c == '[':
			s.open(c == '[')
		case c == ',' || c == '}' || c == ']':
			if s.inNumber {
				s.endNumber()
			}
			if s.lastKey = otherKey; c != ',' {
				s.close()
			}
			ended = s.depth == 0
			if !ended {
				in := s.path[s.depth-1]
				s.role, s.wantKey = in.role, !in.array
			}
		case s.role != ignored && !isSpace(c):
			s.addDigit(c)
		}
	}
	if s.stray {
		i = len(p)
	}
	s.head = append(s.head, p[from:min(i, from+maxHead-len(s.head))]...)
	return p[i:], ended
}

func (s *scanner) open(array bool) {
	s.lastKey = otherKey
	if s.role == ignored || s.role >= labelValue || s.depth == maxPath {
		s.skipped = 1
		return
	}
	s.path[s.depth] = level{s.role, array}
	s.depth++
	s.wantKey = !array
}

func (s *scanner) close() {
	s.depth--
	if s.path[s.depth].role == listEntry {
		s.list.endEntry()
	}
	if s.tagged.figure != 0 {
		s.tally[s.tagged.figure] = s.tagged.count
	}
	s.tagged = taggedCount{}
}

// scanString returns how much of p belongs to the string in hand.
func (s *scanner) scanString(p []byte) int {
	from := 0
	if s.escaped {
		from, s.escaped = 1, false
	}
	end := stringEnd(p[from:])
	if end < 0 {
		s.escaped = endsInEscape(p[from:])
		s.wordLen += copy(s.word[s.wordLen:], p)
		s.noteText()
		s.countText(len(p))
		return len(p)
	}
	end += from
	word := p[:min(end, len(s.word))]
	if s.wordLen > 0 {
		word = s.word[:s.wordLen+copy(s.word[s.wordLen:], word)]
	}
	s.countText(end)
	s.stopped = s.stopped || s.lastKey == stopKey && len(word) > 0
	s.inString, s.wordLen, s.lastKey = false, 0, kindOfKey(word)
	s.endString(word)
	return end + 1
}

// endString takes the start of a key or a value that has ended.
func (s *scanner) endString(word []byte) {
	switch {
	case s.skipped > 0:
	case s.wantKey:
		s.role = s.roleOf(s.path[s.depth-1].role, word)
	case s.role == labelValue:
		s.label = max(s.label, labelOf(word))
	case s.role == entryType:
		s.list.entry.advisor = string(word) == "advisor_message"
	case s.role == entryModel:
		s.list.entry.model = cleanModel(string(word))
	case s.role == tagValue:
		s.tagged.figure = figureOfTag(s.path[s.depth-1].role, word)
	case modelValue <= s.role && s.role <= statusValue:
		s.bill.noteString(s.role, word)
	case s.role == outcome:
		s.stopped, s.failed = s.stopped || len(word) > 0, s.failed || string(word) == "error"
	case len(word) > 0:
		s.noteText()
	}
}

// A keyKind is what a key means at any depth, even where the scanner follows no path.
type keyKind uint8

const (
	otherKey keyKind = iota
	textKey          // of a part of the answer
	deltaKey         // of the same, in a stream of OpenAI's Responses
	stopKey          // of Gemini's reason for ending the answer, or for giving none
)

func kindOfKey(key []byte) keyKind {
	switch string(key) {
	case "content", "text", "arguments", "partial_json", "refusal", "reasoning_content", "reasoning", "thinking":
		return textKey
	case "delta":
		return deltaKey
	case "finishReason", "blockReason":
		return stopKey
	}
	return otherKey
}

func (s *scanner) countText(n int) {
	switch s.lastKey {
	case textKey:
		s.text = clampTokens(s.text + n)
	case deltaKey:
		s.deltas = clampTokens(s.deltas + n)
	default:
	}
}

// noteText is told of each value that is not empty.
func (s *scanner) noteText() {
	switch {
	case s.skipped > 0 || s.wantKey:
	case s.role == errorValue:
		s.failed = true
	case (s.role == payload || s.role == delta) && !s.failed && s.label < preamble:
		s.answered = true
	}
}

// addDigit takes a byte of a number, or of true, false or null.
func (s *scanner) addDigit(c byte) {
	if !s.inNumber {
		s.inNumber, s.number, s.fraction = true, 0, false
	}
	switch {
	case s.role.statesCost():
		s.wordLen += copy(s.word[s.wordLen:], []byte{c})
	case s.number < 0 || s.fraction:
	case isDigit(c):
		s.number = int(min(int64(s.number)*10+int64(c-'0'), maxTokens))
	case c == '.':
		s.fraction = true
	default:
		s.number = -1
	}
}

func (s *scanner) endNumber() {
	s.inNumber = false
	switch {
	case s.role.statesCost():
		s.bill.noteLiteral(s.role, s.word[:s.wordLen])
		s.wordLen = 0
	case s.role == taggedValue:
		s.tagged.count = max(s.number, 0)
	case s.number <= 0 && !s.fraction:
	case s.role == statusCode:
		s.failed = s.failed || s.number > 0
	case s.role < firstCount:
		s.noteText()
	case s.number <= 0:
	case slices.ContainsFunc(s.path[:s.depth], func(l level) bool { return l.role == listEntry }):
		s.list.entry.sum[s.role-firstCount] = s.number
	default:
		s.tally[s.role-firstCount], s.counted = s.number, true
	}
}
