package dialect

import (
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
)

func TestReadTies(t *testing.T) {
	for body, want := range map[string][]string{
		`{"previous_response_id":null,"input":"\"file_id\":\"quoted\""}`:                      nil,
		`{"tools":[{"vector_store_ids":["vs_1","vs_2"]},{"container":"auto"}]}`:               {"vs_1", "vs_2"},
		`{"tools":[{"parameters":{"file_id":"x"}}],"messages":[{"input":{"file_id":"x"}}]}`:   nil,
		`{"input":[{"conversation":"x"},{"file_id":"file-1"},{"file_id":"file-1"}]}`:          {"file-1"},
		`{"fileUri":"https://generativelanguage.googleapis.com/v1/files/f","uri":"gs://b/c"}`: {"f"},
		`{"conversation":"conv_1","file_id":"cut sh`:                                          {"conv_1"},
	} {
		assert.Equal(t, want, ReadTies([]byte(body)).IDs, body)
	}
}

func TestHints(t *testing.T) {
	for body, want := range map[string][]string{
		`{"input":[{"encrypted_content":"a\/b"},{"encrypted_content":null},{"encrypted_content":"c"}]}`: {"sealed:c", "sealed:a/b"},
		`{"input":[{"encrypted_content":"` + strings.Repeat("x", 9000) + `"}]}`:                         {"sealed:" + strings.Repeat("x", 256)},
		`{"messages":[{"content":[{"content":[{"encrypted_content":"a search result"}]}]}]}`:            nil,
		`{"thread":{"previous_message_id":"msg_1"},"diagnostics":{"previous_message_id":"msg_2"}}`:      {"msg_1"},
		`{"container":{"skills":[{"skill_id":"skill_1"},{"skill_id":"pdf"}]}}`:                          {"skill_1"},
		`{"tools":[{"fileSearch":{"fileSearchStoreNames":["fileSearchStores/s"]}}]}`:                    {"s"},
		`{"agent":{"id":"agent_1"},"vault_ids":["vlt_1"]}`:                                              {"vlt_1", "agent_1"},
		`{"documents":[{"data":{"file_id":"42"}}],"prompt":{"variables":{"container":"nginx"}}}`:        {"42"},
		`{"tools":[{"input_examples":[{"file_id":"42"}]}],"input":[{"result":{"container":"nginx"}}]}`:  nil,
		`{"vault_ids":["1","2","3","4","5","6","7","8","9"]}`:                                           {"9", "8", "7", "6", "5", "4", "3", "2"},
	} {
		ties := ReadTies([]byte(body))
		assert.Equal(t, want, ties.Hints, body)
		assert.Empty(t, ties.IDs, body)
	}
}

func TestWhetherAnAnswerIsStored(t *testing.T) {
	for body, want := range map[string]bool{
		`{"store" :	true}`: true, `{"thread":{"type":"create"}}`: true,
		`{"store":false,"stream":true}`: false, `{"metadata":{"store":true}}`: false, `{"input":"\"store\":true"}`: false,
	} {
		assert.Equal(t, want, ReadTies([]byte(body)).Stores, body)
	}
}

func TestReadPath(t *testing.T) {
	id := func(id string) Ties { return Ties{IDs: []string{id}} }
	hinted := func(id string) Ties { return Ties{Hints: []string{id}} }
	for path, want := range map[string]Ties{
		"/responses": {}, "/responses/input_tokens": {}, "/models/m": {}, "/videos/edits": {}, "/videos/characters": {},
		"/openai/deployments/d/chat/completions": {}, "/agents/sessions": {},
		"/messages/batches/b/results": id("b"), "/batches/b:cancel": id("b"), "/vector_stores/vs/files/f": id("vs"),
		"/agents/sessions/s/events": hinted("s"), "/deployments/d": hinted("d"), "/videos/characters/c": hinted("c"),
		"/fileSearchStores/s:importFile": hinted("s"),
	} {
		var got Ties
		got.ReadPath(path)
		assert.Equal(t, want, got, path)
	}
}

func TestSessionOf(t *testing.T) {
	assert.Equal(t, "1", SessionOf(header("X-Claude-Code-Session-Id: 1", "X-Request-Id: 2")))
	assert.Equal(t, "1", SessionOf(header("Session_id: 1", "X-Session-Affinity: 2", "Conversation_id: ")))
	assert.Empty(t, SessionOf(header("X-Session-Token: 1", "X-Client-Request-Id: 2")))
}

func FuzzIDsDoNotDependOnPieces(f *testing.F) {
	f.Add([]byte(`data: {"x":"\\\"","response":{"id":"resp_1","output":[{"file_id":"f"}]}}`), 3)
	f.Add([]byte(`{{{{{{{{{{{{{{{"id":"deep"}}}}}}}}}}}}}}}}}{"id" : "a"}`), 1)
	f.Fuzz(func(t *testing.T, body []byte, size int) {
		ties := ReadTies(body)
		assert.True(t, 0 <= ties.ModelFrom && ties.ModelFrom <= ties.ModelTo && ties.ModelTo <= len(body))

		var finder IDFinder
		var got []string
		for piece := range slices.Chunk(body, max(1, size)) {
			got = append(got, finder.Find(piece)...)
		}
		want := new(IDFinder).Find(body)
		assert.Subset(t, got, want)
		if len(want) < maxIDs {
			assert.Subset(t, want, got)
		}
	})
}
