package dialect

import (
	"fmt"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
)

const chatAnswer = `{"id":"chatcmpl-123456789","object":"chat.completion","created":1773144000,"model":"gpt-5.4",` +
	`"choices":[{"index":0,"message":{"role":"assistant","content":"Here is a short answer."},"finish_reason":"stop"}],` +
	`"usage":{"prompt_tokens":1000,"completion_tokens":20,"total_tokens":1020}}`

func chatRequest(size int) []byte {
	const line = `The quick brown fox jumps over the lazy dog, and then it does so once more, to be sure.\n`
	return []byte(`{"model":"gpt-5.4","max_tokens":256,"messages":[{"role":"user","content":"` + strings.Repeat(line, size/len(line)) + `"}]}`)
}

// A step is work that every call pays for, and how often it may allocate.
type step struct {
	name   string
	allocs float64
	run    func()
}

func hotPath(tb testing.TB) []step {
	tb.Helper()
	req, body := post(tb, chatURL, "Authorization: Bearer sk-"+strings.Repeat("k", 48)), chatRequest(4<<10)
	c := Identify(req, body, Options{})
	h := header(append(trio("requests", "5000", "4999", "12ms"), trio("tokens", "1000000", "998976", "61ms")...)...)
	h.Set("Content-Type", "application/json")
	limits, answer := make([]Limit, 0, 4), []byte(chatAnswer)
	var w Watcher
	return []step{
		{"Identify", 2, func() { Identify(req, body, Options{}) }},
		{"ReadLimits", 0, func() { ReadLimits(limits, &c, h, noon, noon) }},
		{"Watcher", 0, func() {
			w.Reset(&c, h, noon)
			_, _ = w.Write(answer)
			w.End()
		}},
	}
}

func TestAllocations(t *testing.T) {
	for _, s := range hotPath(t) {
		assert.LessOrEqual(t, testing.AllocsPerRun(100, s.run), s.allocs, s.name)
	}
}

func BenchmarkHotPath(b *testing.B) {
	for _, s := range hotPath(b) {
		b.Run(s.name, func(b *testing.B) {
			b.ReportAllocs()
			for b.Loop() {
				s.run()
			}
		})
	}
}

// BenchmarkGrowth shows, by a steady MB/s, that time is linear in size.
func BenchmarkGrowth(b *testing.B) {
	const chunk = `data: {"id":"chatcmpl-1","choices":[{"index":0,"delta":{"content":"word"}}]}` + "\n\n"
	for _, size := range []int{100 << 10, 1 << 20, 10 << 20} {
		b.Run(fmt.Sprintf("Identify/%dKiB", size>>10), func(b *testing.B) {
			req, body := post(b, chatURL), chatRequest(size)
			b.SetBytes(int64(len(body)))
			for b.Loop() {
				Identify(req, body, Options{})
			}
		})
		b.Run(fmt.Sprintf("Watcher/%dKiB", size>>10), func(b *testing.B) {
			var w Watcher
			stream := []byte(strings.Repeat(chunk, size/len(chunk)))
			b.SetBytes(int64(len(stream)))
			for b.Loop() {
				watch(&w, chat, nil, stream, len(stream))
			}
		})
	}
}
