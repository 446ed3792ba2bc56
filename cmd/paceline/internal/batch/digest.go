package batch

import (
	"bufio"
	"crypto/sha256"
	"slices"
	"strconv"
	"strings"

	"github.com/tidwall/gjson"
)

// A digest is the SHA-256 of a request. Results hold it, so any change to how it is worked
// out would make every finished batch run again.
type digest [sha256.Size]byte

// digest covers the id, the path and what the body means. A file that another tool has
// rewritten, with other spaces, escapes or order of keys, is then not paid for twice.
func (r *Request) digest() (sum digest) {
	h := sha256.New()
	w := canonicalWriter{bufio.NewWriterSize(h, 512)}
	w.text(r.id)
	w.text(r.Path)
	w.value(gjson.Parse(r.Body), false)
	_ = w.out.Flush() // a hash does not fail
	h.Sum(sum[:0])
	return sum
}

// A canonicalWriter writes JSON values in a form that is the same however they were spelled.
type canonicalWriter struct{ out *bufio.Writer }

func (w canonicalWriter) write(parts ...string) {
	for _, part := range parts {
		_, _ = w.out.WriteString(part) // Flush reports any error
	}
}

func (w canonicalWriter) text(s string) { w.write(`"`, strconv.Itoa(len(s)), ":", s) }

func (w canonicalWriter) value(v gjson.Result, keepOrder bool) {
	switch {
	case v.IsObject():
		w.object(v, keepOrder)
	case v.IsArray():
		w.write("[")
		for _, element := range v.ForEach {
			w.value(element, false)
		}
		w.write("]")
	case v.Type == gjson.String:
		w.text(v.Str)
	case v.Type == gjson.Number && strings.ContainsAny(v.Raw, ".eE"):
		w.write(strconv.FormatFloat(v.Num, 'f', -1, 64), ";")
	default: // an integer keeps its digits, which a float may not hold
		w.write(v.Raw, ";")
	}
}

func (w canonicalWriter) object(v gjson.Result, keepOrder bool) {
	type member struct {
		name  string
		value gjson.Result
	}
	var members []member
	for name, value := range v.ForEach {
		members = append(members, member{name.Str, value})
	}
	if !keepOrder {
		slices.SortStableFunc(members, func(a, b member) int { return strings.Compare(a.name, b.name) })
	}
	w.write("{")
	for _, m := range members {
		w.text(m.name)
		w.value(m.value, m.name == "properties") // a model answers in the order of a schema's properties
	}
	w.write("}")
}
