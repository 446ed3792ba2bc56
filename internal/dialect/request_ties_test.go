package dialect

import (
	"slices"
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

func TestIDInPath(t *testing.T) {
	for path, want := range map[string]string{
		"/responses": "", "/responses/input_tokens": "", "/models/m": "",
		"/messages/batches/b/results": "b", "/batches/b:cancel": "b", "/vector_stores/vs/files/f": "vs",
	} {
		assert.Equal(t, want, IDInPath(path), path)
	}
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
