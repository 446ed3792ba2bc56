package dialect

import (
	"bytes"
	"net/http"
	"slices"
	"strings"
)

const (
	// maxIDs bounds the ids that are taken from one request, or one piece of a response.
	maxIDs = 256

	// maxHints bounds the hints of a request, since each may cost a look in the store.
	maxHints = 8

	// Sealed reasoning has no id that clients must keep, so its first bytes stand for it.
	sealedKey    = "encrypted_content"
	sealedPrefix = "sealed:"
	sealedBytes  = 256
)

// Ties are what binds a request to one server, and where it names its model.
type Ties struct {
	// IDs are those of objects that the request refers to, and that live on one server.
	IDs []string

	// Hints are like IDs, the last in the body first. They may also stand for something that
	// every server has, or for nothing at all, so one whose origin is not known is ignored.
	Hints []string

	Stores   bool   // the server is asked to keep the answer under its id
	CacheKey string // its prompt_cache_key

	// The body's name for the model lies between these offsets, which are 0 if it has none.
	ModelFrom, ModelTo int
}

// A tie is how firmly a value binds a request to a server.
type tie uint8

const (
	noTie tie = iota
	hint      // see [Ties.Hints]
	firm      // see [Ties.IDs]
)

// A reference describes a field whose value names an object on one server.
type reference struct {
	tie     tie
	parents []string // the keys that it may be under, with "" for the outermost object; nil for any
	prefix  string   // that its value must have
	host    string   // that its value must hold
}

const geminiHost = "generativelanguage.googleapis.com"

var topLevel = []string{""}

// references holds those fields by their keys.
var references = map[string][]reference{
	"previous_response_id":    {{tie: firm, parents: topLevel}},
	"previous_interaction_id": {{tie: firm, parents: topLevel}},
	"conversation":            {{tie: firm, parents: topLevel}},
	"cachedContent":           {{tie: firm, parents: topLevel}},
	"cached_content":          {{tie: firm, parents: topLevel}},
	"input_file_id":           {{tie: firm, parents: topLevel}},
	"output_file_id":          {{tie: firm, parents: topLevel}},
	"error_file_id":           {{tie: firm, parents: topLevel}},
	"training_file":           {{tie: firm, parents: topLevel}},
	"validation_file":         {{tie: firm, parents: topLevel}},
	"assistant_id":            {{tie: firm, parents: topLevel}},
	"file_id":                 {{tie: firm}},
	"file_ids":                {{tie: firm}},
	"vector_store_ids":        {{tie: firm}},
	"container":               {{tie: firm}},
	"container_id":            {{tie: firm}},
	"fileUri":                 {{tie: firm, host: geminiHost}},
	"file_uri":                {{tie: firm, host: geminiHost}},
	"uri":                     {{tie: firm, host: geminiHost}},

	"id": {{tie: firm, parents: []string{"conversation", "container"}}, {tie: hint, parents: []string{"agent", "video"}}},

	sealedKey:                 {{tie: hint, parents: []string{"input", "output", "item"}}},
	"previous_message_id":     {{tie: hint, parents: []string{"thread"}}},
	"skill_id":                {{tie: hint, prefix: "skill_"}}, // the vendor's own have plain names, and are everywhere
	"fileSearchStoreNames":    {{tie: hint}},
	"file_search_store_names": {{tie: hint}},
	"agent":                   {{tie: hint, parents: topLevel}},
	"agent_id":                {{tie: hint, parents: topLevel}},
	"environment_id":          {{tie: hint}},
	"vault_ids":               {{tie: hint}},
	"memory_store_id":         {{tie: hint}},
}

// apiKeys are those that the APIs put around a reference. Under any other key it may be the
// user's own JSON, so it is only a hint.
var apiKeys = []string{
	"input", "output", "messages", "additional_messages", "content", "contents", "parts", "fileData", "file_data",
	"file", "files", "source", "image_file", "images", "mask", "input_image_mask", "input_reference", "attachments",
	"tools", "tool_resources", "code_interpreter", "file_search", "vector_stores", "environment",
	"container", "conversation", "thread", "requests", "params",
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
	if bytes.HasPrefix(start, []byte("{")) {
		var w walker
		w.walk(body, func(text []byte) { t.readValue(&w, text) })
	}
	return t
}

func (t *Ties) readValue(w *walker, text []byte) {
	switch key := w.key(0); {
	case w.depth == 1 && string(key) == "store":
		t.Stores = t.Stores || w.isTrue
	case w.isTrue:
	case w.depth == 1 && string(key) == "model":
		t.ModelFrom, t.ModelTo = w.from, w.to
	case w.depth == 1 && string(key) == "prompt_cache_key":
		t.CacheKey = unescape(text)
	default:
		t.Stores = t.Stores || w.depth == 2 && string(w.key(1)) == "thread"
		tie := w.tie(text)
		if tie == firm && !w.onlyUnder(apiKeys) {
			tie = hint
		}
		if tie != noTie {
			t.add(tie, w.id(text))
		}
	}
}

func (t *Ties) add(tie tie, id string) {
	switch {
	case tie == firm:
		t.IDs = addID(t.IDs, id)
	case id != "" && !slices.Contains(t.Hints, id):
		t.Hints = slices.Insert(t.Hints[:min(len(t.Hints), maxHints-1)], 0, id)
	}
}

func addID(ids []string, id string) []string {
	if id == "" || len(ids) == maxIDs || slices.Contains(ids, id) {
		return ids
	}
	return append(ids, id)
}

// tie looks the current value up in references.
func (w *walker) tie(text []byte) tie {
	parent := w.key(1)
	if string(text) == "auto" || string(parent) == "variables" { // a prompt's, which the user names
		return noTie
	}
	for _, r := range references[string(w.key(0))] {
		placed := r.parents == nil || slices.Contains(r.parents, string(parent))
		if placed && bytes.HasPrefix(text, []byte(r.prefix)) && bytes.Contains(text, []byte(r.host)) {
			return r.tie
		}
	}
	return noTie
}

// id returns the current value as an id. Google's names are paths or URLs, of which it keeps
// the last segment.
func (w *walker) id(text []byte) string {
	value := unescape(text)
	if string(w.key(0)) == sealedKey && value != "" {
		return sealedPrefix + value[:min(len(value), sealedBytes)]
	}
	_, id := splitPath(value)
	return id
}

// collections holds the segments of a path that an object's id may follow.
var collections = map[string]tie{
	"responses": firm, "conversations": firm, "interactions": firm, "completions": firm, "files": firm, "uploads": firm,
	"batches": firm, "jobs": firm, "vector_stores": firm, "assistants": firm, "threads": firm, "containers": firm,
	"videos": firm, "evals": firm, "cachedContents": firm,

	"skills": hint, "fileSearchStores": hint, "characters": hint,
	"agents": hint, "sessions": hint, "environments": hint, "vaults": hint, "memory_stores": hint, "deployments": hint,
}

// actions are the segments that follow a collection and are no id.
var actions = []string{"compact", "input_tokens", "runs", "edits", "extensions"}

// ReadPath adds the objects that a request's path is about. Those after the first firm one
// belong to that.
func (t *Ties) ReadPath(path string) {
	tie := noTie
	for segment := range strings.SplitSeq(path, "/") {
		id, _, _ := strings.Cut(segment, ":")
		switch {
		case tie == noTie, collections[id] != noTie, slices.Contains(actions, id):
		case tie == firm:
			t.add(firm, id)
			return
		case id != endpointAt(http.MethodPost, path, true).model: // Azure's deployments are models
			t.add(hint, id)
		}
		tie = collections[segment]
	}
}

// sessionHeaders are the endings of the headers in which agents name their conversation.
var sessionHeaders = []string{"session-id", "session_id", "session-affinity", "conversation-id", "conversation_id", "conv-id"}

// SessionOf returns the conversation that a request's headers name, or "". Of several such
// headers it takes the first by name, so that every process takes the same.
func SessionOf(h http.Header) string {
	found := ""
	for name := range h {
		names := func(ending string) bool {
			return len(name) >= len(ending) && strings.EqualFold(name[len(name)-len(ending):], ending)
		}
		if (found == "" || name < found) && slices.ContainsFunc(sessionHeaders, names) && len(h[name]) > 0 && h[name][0] != "" {
			found = name
		}
	}
	if found == "" {
		return ""
	}
	return h[found][0]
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
