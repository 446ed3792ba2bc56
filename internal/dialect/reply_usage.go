package dialect

import (
	"cmp"
	"net/http"
)

// A tally holds the latest value of each figure that providers report. Streams
// give running totals, so a figure replaces the one before it.
type tally [tallies]int

const (
	wholeInput  = iota // includes the cache
	plainInput         // includes cachedPart, but not cacheRead or cacheWrite
	cachedPart         // of either input
	writtenPart        // of either input
	cacheRead          // beside plainInput
	cacheWrite         // beside plainInput
	toolInput          // beside the input
	output             // may or may not include reasoning
	thoughts           // beside the output
	totalTokens        // everything
	billedInput        // stands in where no other input is reported
	billedOutput
	tallies
)

// tallyOf returns the figure that a key of a usage object holds, or -1.
func tallyOf(key []byte) int {
	switch string(key) {
	case "prompt_tokens", "promptTokenCount", "total_input_tokens", "token_count":
		return wholeInput
	case "input_tokens", "inputTokens", "inputTokenCount":
		return plainInput
	case "cached_tokens", "prompt_cache_hit_tokens", "cachedContentTokenCount", "total_cached_tokens":
		return cachedPart
	case "cache_write_tokens":
		return writtenPart
	case "cache_read_input_tokens", "cacheReadInputTokens", "cacheReadInputTokenCount":
		return cacheRead
	case "cache_creation_input_tokens", "cacheWriteInputTokens", "cacheWriteInputTokenCount":
		return cacheWrite
	case "toolUsePromptTokenCount", "total_tool_use_tokens":
		return toolInput
	case "completion_tokens", "output_tokens", "outputTokens", "outputTokenCount", "candidatesTokenCount", "total_output_tokens":
		return output
	case "thoughtsTokenCount", "total_thought_tokens":
		return thoughts
	case "total_tokens", "totalTokens", "totalTokenCount":
		return totalTokens
	}
	return -1
}

func (t *tally) readBedrockHeaders(h http.Header) {
	for figure, name := range [...]string{
		plainInput: "X-Amzn-Bedrock-Input-Token-Count",
		cacheRead:  "X-Amzn-Bedrock-Cache-Read-Input-Token-Count",
		cacheWrite: "X-Amzn-Bedrock-Cache-Write-Input-Token-Count",
		output:     "X-Amzn-Bedrock-Output-Token-Count",
	} {
		if n := parseCount(first(h, name)); n > 0 {
			t[figure] = int(min(n, maxTokens))
		}
	}
}

// usage reports false if every figure is zero, as a placeholder's are.
func (t *tally) usage() (Usage, bool) {
	u := Usage{
		Input:  cmp.Or(t[wholeInput], t[plainInput]+t[cacheRead]+t[cacheWrite], t[billedInput]) + t[toolInput],
		Output: cmp.Or(t[output]+t[thoughts], t[billedOutput]),
	}
	if rest := t[totalTokens] - u.Input - u.Output; rest > 0 && u.Input == 0 {
		u.Input = rest // some embeddings report only the total
	} else if rest > 0 {
		u.Output += rest // xAI counts reasoning only in the total
	}
	u.Cached = min(max(t[cachedPart], t[cacheRead]), u.Input)
	u.Written = min(max(t[writtenPart], t[cacheWrite]), u.Input-u.Cached)
	return u, u != Usage{}
}

// A usageList adds up usage that comes in entries: the iterations of one answer, or
// the texts of one request for embeddings.
type usageList struct {
	sum, entry tally
	foreign    bool // the entry is another model's, and counts against that one's quota
}

func (l *usageList) endEntry() {
	if !l.foreign {
		for figure, n := range l.entry {
			l.sum[figure] = clampTokens(l.sum[figure] + n)
		}
	}
	l.entry, l.foreign = tally{}, false
}

// usage prefers the sum of a list to the totals beside it, if those leave some out.
func (s *scanner) usage() (Usage, bool) {
	u, ok := s.tally.usage()
	if s.list.sum == (tally{}) {
		return u, ok
	}
	sum, _ := s.list.sum.usage()
	if sum.Input+sum.Output > u.Input+u.Output {
		return sum, true
	}
	return u, ok
}
