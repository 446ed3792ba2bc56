package dialect

import (
	"bytes"
	"net/http"
	"strings"
)

// An IDFinder finds the ids of the objects that a response makes or lists, in JSON or a
// stream of events.
type IDFinder struct {
	walker
	nested bool   // only objects that the answer made on its way count, and not its own id
	first  string // the first id found, which a stream repeats
}

// NewIDFinder returns nil if the response to a call names nothing that a later one could
// refer to. For stores, see [Ties.Stores].
func NewIDFinder(c *Call, path string, stores bool, h http.Header) *IDFinder {
	_, last := splitPath(path)
	switch {
	case !mayBeJSON(first(h, "Content-Type")), last == "content", last == "results", last == "models":
		return nil
	case stores, c.API == Other, c.API == Responses, c.API == Interactions, last == "videos":
		return new(IDFinder)
	case c.API == Messages:
		return &IDFinder{nested: true}
	}
	return nil
}

// Find takes the next piece of the body, and returns the ids that end in it.
func (f *IDFinder) Find(p []byte) (ids []string) {
	f.walk(p, func(text []byte) {
		if !f.isTrue && string(text) != f.first && (f.names(text) || f.made(text)) {
			ids = addID(ids, f.id(text))
		}
	})
	if f.first == "" && len(ids) > 0 {
		f.first = ids[0]
	}
	return ids
}

// names reports whether the current value is the id of the response's object, or of one
// in its list.
func (f *IDFinder) names(text []byte) bool {
	key := f.key(0)
	if string(key) != "id" && (string(key) != "name" || !bytes.Contains(text, []byte("/"))) {
		return false
	}
	switch string(f.key(1)) {
	case "container":
		return true
	case "", "response", "interaction", "message", "file", "files", "fileSearchStores", "data":
		return !f.nested && f.depth <= 2
	}
	return false
}

// made reports whether the current value is an object that the server has. A hint that a
// response only repeats may be everywhere, but sealed reasoning is the server's own.
func (f *IDFinder) made(text []byte) bool {
	tie := f.tie(text)
	return tie == firm || tie == hint && string(f.key(0)) == sealedKey
}

// OfOneAnswer reports whether an id is that of an answer or a part of one. There are far more
// of those than of files and other objects.
func OfOneAnswer(id string) bool {
	for _, prefix := range [...]string{"resp_", "msg_", "chatcmpl-", sealedPrefix} {
		if strings.HasPrefix(id, prefix) {
			return true
		}
	}
	return false
}
