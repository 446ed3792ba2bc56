package dialect

import (
	"bytes"
	"hash/maphash"
	"slices"
	"time"
)

// A provider caches a prompt up to each block that the request marks. A later request reads
// that if it begins with the same blocks, wherever its own marks are. So a prefix is hashed
// without the marks, and in the order in which the provider sees the prompt: tools, system
// prompt and messages, whatever the order of the JSON's keys.

const (
	// maxMarks is twice what providers accept. A request with more is taken to have none.
	maxMarks = 8

	// lookBack is how many prefixes before the last mark are kept. Providers look back 20
	// blocks, in which a run of tool calls counts as one, and each message adds one here.
	lookBack = 64

	// blockDepth is the deepest that a block ends: in the content of a message in a list.
	blockDepth = 3
)

// A Prefix is the start of a prompt, up to the end of some block.
type Prefix struct {
	Hash     uint64        // differs between processes, and says nothing about the text
	Share    float64       // of the prompt's estimated tokens
	Lifetime time.Duration // in the cache, if the prefix ends at a mark
}

// Prefixes are the parts of a prompt that a provider's cache may hold, the shortest first.
type Prefixes struct {
	Marks  []Prefix // which the request has the provider write
	Blocks []Prefix // up to the last mark, which it may read
}

var prefixSeed = maphash.MakeSeed()

// markNames are the keys by which Anthropic's API, Bedrock's Converse and OpenAI's APIs mark a
// block, with the lifetimes that they give by default.
var markNames = [...]struct {
	key      string
	lifetime time.Duration
}{{"cache_control", 5 * time.Minute}, {"cachePoint", 5 * time.Minute}, {"prompt_cache_breakpoint", 30 * time.Minute}}

// promptOrder lists the members of a request that bear on the cache. A change in one spoils
// the prefixes that end in it or in any later one.
var promptOrder = [...]string{
	"model", "prompt_cache_key", "tools", "toolConfig", "speed", "system", "instructions",
	"tool_choice", "thinking", "output_config", "messages", "input",
}

// ReadPrefixes returns the prefixes of a request's body, or nil if it marks none. It takes
// time linear in the body, and a bounded amount of memory.
func ReadPrefixes(body []byte) *Prefixes {
	if !mayHaveMark(body) {
		return nil
	}
	var (
		members    [len(promptOrder)][]byte
		markedLast time.Duration // by a mark on the request itself
	)
	whole := eachMember(bytes.TrimLeft(body, " \t\r\n\ufeff"), func(key, value []byte) {
		if i := slices.Index(promptOrder[:], string(key)); i >= 0 {
			members[i] = value
		} else if lifetime := markLifetime(key, value); lifetime > 0 {
			markedLast = lifetime
		}
	})
	if !whole {
		return nil
	}

	var r prefixReader
	r.hash.SetSeed(prefixSeed)
	for _, value := range members {
		r.readMember(value)
	}
	if markedLast > 0 {
		r.mark(markedLast)
	}
	return r.finish()
}

// mayHaveMark is a quick search for the names of marks, which all have "cache" in them.
func mayHaveMark(body []byte) bool {
	for {
		_, rest, found := bytes.Cut(body, []byte("cache"))
		if !found {
			return false
		}
		for _, end := range [...]string{`_control"`, `Point"`, `_breakpoint"`} {
			if bytes.HasPrefix(rest, []byte(end)) {
				return true
			}
		}
		body = rest
	}
}

// markLifetime returns how long a member has its block cached, or 0 if it is no mark.
func markLifetime(key, value []byte) time.Duration {
	for _, name := range markNames {
		if string(key) != name.key || !bytes.HasPrefix(value, []byte("{")) {
			continue
		}
		if bytes.Contains(value[:valueEnd(value)], []byte(`"1h"`)) {
			return time.Hour
		}
		return name.lifetime
	}
	return 0
}

// A prefixReader hashes a prompt, and notes where its blocks end. Until finish, the Share of
// each prefix is its tokens.
type prefixReader struct {
	Prefixes
	hash   maphash.Hash
	size   request  // of all that has been hashed
	recent []Prefix // the last blocks
	marks  int
}

// readMember takes the value of one member of the request.
func (r *prefixReader) readMember(b []byte) {
	var (
		depth       int
		parent, key []byte
		marked      time.Duration // the lifetime of a mark whose block has yet to end
		markedAt    int           // the depth of that block's members
	)
	for i := 0; i < len(b); i++ {
		switch c := b[i]; c {
		case '{':
			depth, parent = depth+1, key
		case '[':
			depth++
		case '}', ']':
			depth--
			if depth <= blockDepth {
				r.endBlock()
			}
			if marked > 0 && depth <= blockDepth && depth < markedAt {
				r.mark(marked)
				marked = 0
			}
		case '"':
			text, rest, isKey := cutString(b[i:])
			i = len(b) - len(rest) - 1
			if !isKey {
				r.readValue(parent, key, text)
			} else if lifetime := markLifetime(text, rest); lifetime > 0 {
				marked, markedAt = lifetime, depth
				i += valueEnd(rest)
			} else {
				key = text
				r.readKey(key)
			}
		case ',', ':', ' ', '\t', '\r', '\n':
		default:
			_ = r.hash.WriteByte(c) // it never fails
		}
	}
	r.endBlock()
}

// readKey and readValue leave out the words that turn a text into a block of text. Clients
// add those to make room for a mark, and drop them again in the next turn.
func (r *prefixReader) readKey(key []byte) {
	if k := string(key); k != "text" && k != "type" {
		r.write(key)
	}
	r.size.structure += len(key)
}

func (r *prefixReader) readValue(parent, key, text []byte) {
	if string(key) != "type" || string(text) != "text" {
		r.write(text)
	}
	r.size.readString(0, parent, key, text)
}

func (r *prefixReader) write(text []byte) {
	_, _ = r.hash.Write(text) // it never fails
	_ = r.hash.WriteByte('"')
}

func (r *prefixReader) here() Prefix {
	return Prefix{Hash: r.hash.Sum64(), Share: float64(tokensOf(r.size.weight+r.size.structure) + r.size.media)}
}

func (r *prefixReader) endBlock() {
	p := r.here()
	if n := len(r.recent); n > 0 && r.recent[n-1].Hash == p.Hash {
		return
	}
	if len(r.recent) == 2*lookBack {
		r.recent = append(r.recent[:0], r.recent[lookBack:]...)
	}
	r.recent = append(r.recent, p)
}

// mark notes that the block which has just ended is marked.
func (r *prefixReader) mark(lifetime time.Duration) {
	if r.marks++; r.marks > maxMarks {
		return
	}
	p := r.here()
	p.Lifetime = lifetime
	r.Marks = append(r.Marks, p)
	r.Blocks = append(r.Blocks[:0], r.recent[max(0, len(r.recent)-lookBack):]...)
}

func (r *prefixReader) finish() *Prefixes {
	total := r.here().Share
	if r.marks == 0 || r.marks > maxMarks || total == 0 {
		return nil
	}
	for _, list := range [...][]Prefix{r.Marks, r.Blocks} {
		for i := range list {
			list[i].Share /= total
		}
	}
	return new(r.Prefixes)
}
