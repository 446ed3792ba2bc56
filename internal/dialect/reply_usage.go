package dialect

import (
	"cmp"
	"net/http"
	"slices"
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
	billedInput        // Cohere's, which is less than what counts against a quota
	billedOutput
	writtenShort // of what was written to the cache: for minutes
	writtenLong  // for an hour or more
	audioInput
	audioOutput
	tallies
)

// tallyOf returns the figure that a key of a usage object holds, or -1.
func tallyOf(key []byte) int {
	switch string(key) {
	case "prompt_tokens", "promptTokenCount", "total_input_tokens", "token_count":
		return wholeInput
	case "input_tokens", "inputTokens", "inputTokenCount":
		return plainInput
	case "cached_tokens", "num_cached_tokens", "prompt_cache_hit_tokens", "cachedContentTokenCount", "total_cached_tokens":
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
	sum    tally // without advisors, who count against other models' quotas
	groups []usageGroup
	entry  usageGroup // the one in hand
}

// A usageGroup sums up the entries of one model.
type usageGroup struct {
	model   string
	advisor bool
	sum     tally
	prompt  int // the longest input of an entry
}

// maxGroups bounds the models of one answer. Any more are counted with the last.
const maxGroups = 8

func (l *usageList) endEntry() {
	entry := l.entry
	l.entry = usageGroup{}
	u, ok := entry.sum.usage()
	if !ok {
		return
	}
	i := slices.IndexFunc(l.groups, func(g usageGroup) bool { return g.model == entry.model && g.advisor == entry.advisor })
	if i < 0 && len(l.groups) < maxGroups {
		l.groups = append(l.groups, usageGroup{model: entry.model, advisor: entry.advisor})
	}
	if i < 0 {
		i = len(l.groups) - 1
	}
	l.groups[i].sum.add(&entry.sum)
	l.groups[i].prompt = max(l.groups[i].prompt, u.Input)
	if !entry.advisor {
		l.sum.add(&entry.sum)
	}
}

func (t *tally) add(more *tally) {
	for figure, n := range more {
		t[figure] = clampTokens(t[figure] + n)
	}
}

// A taggedCount is an entry of a list that splits a figure: Bedrock's writes to the cache by
// their length, or Gemini's tokens by their modality.
type taggedCount struct {
	figure int // that the tag selects; 0 for none
	count  int
}

func figureOfTag(list role, tag []byte) int {
	switch {
	case list == writesByLength && string(tag) == "5m":
		return writtenShort
	case list == writesByLength:
		return writtenLong
	case string(tag) != "AUDIO":
		return 0
	case list == inputByModality:
		return audioInput
	default:
		return audioOutput
	}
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
