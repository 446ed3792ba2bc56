package dialect

import (
	"bytes"
	"net/http"
	"slices"
	"strings"
)

// maxIDs bounds the ids that are taken from one request, or one piece of a response.
const maxIDs = 256

// Ties are what binds a request to one server, and where it names its model.
type Ties struct {
	IDs      []string // of the objects that it refers to, which live on one server
	CacheKey string   // its prompt_cache_key

	// The body's name for the model lies between these offsets, which are 0 if it has none.
	ModelFrom, ModelTo int
}

// ReadTies reads a request's body, or a prefix of it.
func ReadTies(body []byte) (t Ties) {
	start := bytes.TrimLeft(body, " \t\r\n\ufeff")
	if bytes.HasPrefix(start, []byte("--")) {
		if model := formModel(body); len(model) > 0 {
			t.ModelFrom = cap(body) - cap(model) // it is a part of body
			t.ModelTo = t.ModelFrom + len(model)
		}
	}
	if !bytes.HasPrefix(start, []byte("{")) {
		return t
	}
	var w walker
	w.walk(body, func(text []byte) {
		switch key := w.key(0); {
		case w.depth == 1 && string(key) == "model":
			t.ModelFrom, t.ModelTo = w.from, w.to
		case w.depth == 1 && string(key) == "prompt_cache_key":
			t.CacheKey = unescape(text)
		case w.refers(text):
			t.IDs = addID(t.IDs, text)
		}
	})
	return t
}

// refers reports whether the current value is the id of an object that was made earlier.
func (w *walker) refers(text []byte) bool {
	switch string(w.key(0)) {
	case "previous_response_id", "previous_interaction_id", "conversation", "cachedContent", "cached_content",
		"input_file_id", "output_file_id", "error_file_id", "training_file", "validation_file", "assistant_id":
		return w.depth == 1
	case "file_id", "file_ids", "vector_store_ids", "container_id":
		return true
	case "container":
		return string(text) != "auto"
	case "id":
		return w.depth == 2 && (string(w.key(1)) == "conversation" || string(w.key(1)) == "container")
	case "fileUri", "file_uri", "uri":
		return bytes.Contains(text, []byte("generativelanguage.googleapis.com"))
	}
	return false
}

// addID keeps the last segment of a name, since Google's are paths or URLs.
func addID(ids []string, text []byte) []string {
	_, id := splitPath(unescape(text))
	if id == "" || len(ids) == maxIDs || slices.Contains(ids, id) {
		return ids
	}
	return append(ids, id)
}

func isCollection(segment string) bool {
	switch segment {
	case "responses", "conversations", "interactions", "completions", "files", "uploads", "batches", "jobs", "vector_stores",
		"assistants", "threads", "containers", "videos", "evals", "cachedContents":
		return true
	}
	return false
}

// IDInPath returns the id of the object that a path is about, or "".
func IDInPath(path string) string {
	previous := ""
	for segment := range strings.SplitSeq(path, "/") {
		if isCollection(previous) {
			id, _, _ := strings.Cut(segment, ":")
			if id == "compact" || id == "input_tokens" || id == "runs" { // actions
				return ""
			}
			return id
		}
		previous = segment
	}
	return ""
}

// An IDFinder finds the ids of the objects that a response makes or lists, in JSON or a
// stream of events.
type IDFinder struct {
	walker
	nested bool   // only objects that the answer made on its way count, and not its own id
	first  string // the first id found, which a stream repeats
}

// NewIDFinder returns nil if the response to a call names nothing that a later one could
// refer to.
func NewIDFinder(c *Call, path string, h http.Header) *IDFinder {
	_, last := splitPath(path)
	switch {
	case !mayBeJSON(first(h, "Content-Type")), last == "content", last == "results", last == "models":
		return nil
	case c.API == Messages:
		return &IDFinder{nested: true}
	case c.API == Other, c.API == Responses, c.API == Interactions, last == "videos":
		return new(IDFinder)
	}
	return nil
}

// Find takes the next piece of the body, and returns the ids that end in it.
func (f *IDFinder) Find(p []byte) (ids []string) {
	f.walk(p, func(text []byte) {
		if string(text) != f.first && (f.names(text) || f.refers(text)) {
			ids = addID(ids, text)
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
	case "", "response", "interaction", "file", "files", "data":
		return !f.nested && f.depth <= 2
	}
	return false
}

// WithModel returns a path with another name for the model in it, if it has one.
func WithModel(method, path, model string) string {
	old := endpointAt(method, path, true).model
	for _, before := range [...]string{"/deployments/", "/models/", "/model/", "/run/"} {
		if i := strings.LastIndex(path, before+old); i >= 0 && old != "" {
			return path[:i] + before + model + path[i+len(before)+len(old):]
		}
	}
	return path
}
