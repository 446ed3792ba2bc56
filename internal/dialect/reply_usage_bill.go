package dialect

import (
	"bytes"
	"cmp"
	"net/http"
	"slices"
	"strconv"
	"strings"

	"github.com/tidwall/gjson"
)

// A Bill is what a response says about its price, beside its [Usage].
type Bill struct {
	Breakdown // of the Usage

	// Parts replaces the Usage if several models or requests made the answer. It includes
	// an advisor's tokens, which the Usage leaves out.
	Parts []Part

	Tier string // the service tier that served it, or else the one that was asked for

	Dollars float64 // the cost, if the provider has stated that
	Stated  bool

	ID  ObjectID // of the response, if later calls can refer to it
	Job JobState
}

// A Breakdown has the details of a [Usage] that change its price.
type Breakdown struct {
	Model                   string // that served it; empty if the response does not say
	Prompt                  int    // the longest single input, if Input is a sum; otherwise 0
	WrittenLong             int    // the part of Written that is kept for an hour or more
	AudioInput, AudioOutput int    // parts of Input and Output
}

// A Part is the work of one model on an answer.
type Part struct {
	Usage
	Breakdown
}

// A JobState says how far a response is that the provider keeps, and may work on after the reply.
type JobState uint8

// The states.
const (
	NoJob JobState = iota
	JobRunning
	JobEnded // it is complete, or was cut short or canceled
	JobFailed
)

func jobStateOf(status []byte) JobState {
	switch string(status) {
	case "queued", "in_progress":
		return JobRunning
	case "failed":
		return JobFailed
	}
	return JobEnded
}

// The service tiers that have more than one spelling, or a meaning here.
const (
	TierStandard = "standard"
	TierFast     = "fast"
	TierPriority = "priority"
)

// TierNamed returns the one spelling of a service tier, or "" if the name leaves it open.
func TierNamed(name string) string {
	switch name = strings.ToLower(name); name {
	case "auto", "unspecified":
		return ""
	case "default", "on_demand", "standard_only", TierStandard:
		return TierStandard
	}
	return cleanModel(name)
}

// billState is what a scanner keeps for a Bill.
type billState struct {
	model, tier, speed repeated
	id                 ObjectID
	job                JobState

	dollars, upstream float64
	stated            bool
	ownKey            bool // OpenRouter's cost is then only its fee, and the rest is upstream
}

// ticksPerDollar is the unit of xAI's stated cost.
const ticksPerDollar = 1e10

// noteString takes the value of one of the roles from modelValue to statusValue.
func (b *billState) noteString(r role, value []byte) {
	if len(value) == 0 {
		return
	}
	switch r {
	case modelValue:
		b.model.set(value)
	case tierValue:
		b.tier.set(value)
	case speedValue:
		b.speed.set(value)
	case idValue:
		if b.id == 0 {
			b.id = objectID(value)
		}
	case statusValue:
		b.job = jobStateOf(value)
	default:
	}
}

// A repeated is a short value that each event of a stream repeats, and most responses do.
type repeated struct {
	text     string
	previous string // of an earlier response, to spare an allocation
}

func (n *repeated) set(value []byte) {
	if n.previous != string(value) {
		n.previous = string(value)
	}
	n.text = n.previous
}

// next returns the state for another response.
func (b *billState) next() billState {
	return billState{model: repeated{previous: b.model.previous}, tier: repeated{previous: b.tier.previous}, speed: repeated{previous: b.speed.previous}}
}

// noteLiteral takes a number, true, false or null in one of the roles of a stated cost.
func (b *billState) noteLiteral(r role, literal []byte) {
	if r == ownKeyValue {
		b.ownKey = string(literal) == "true"
		return
	}
	if len(literal) == 0 || !isDigit(literal[0]) {
		return
	}
	n, err := strconv.ParseFloat(string(literal), 64)
	switch {
	case err != nil:
	case r == upstreamValue:
		b.upstream = n
	case r == ticksValue:
		b.dollars, b.stated = n/ticksPerDollar, true
	default:
		b.dollars, b.stated = n, true
	}
}

// readCostHeader takes the cost that a LiteLLM gateway states. It does not know that of a stream yet.
func (b *billState) readCostHeader(c *Call, h http.Header) {
	if text := first(h, "X-Litellm-Response-Cost"); text != "" && !c.Stream {
		b.noteLiteral(cost, []byte(text))
	}
}

// statedCost believes a cost of zero only from OpenRouter. Gateways also give that for a
// model whose price they do not know.
func (b *billState) statedCost(provider string) (dollars float64, stated bool) {
	if b.ownKey {
		return b.dollars + b.upstream, b.upstream > 0
	}
	return b.dollars, b.stated && (b.dollars > 0 || provider == "openrouter")
}

func (b *billState) servedTier(asked string) string {
	switch {
	case b.speed.text == TierFast, b.speed.text == "" && asked == TierFast && b.tier.text == TierStandard:
		return TierFast // Anthropic's speed, which stands beside its service tier
	case b.speed.text != "":
		asked = ""
	}
	return cmp.Or(TierNamed(b.tier.text), asked)
}

// Bill returns the usage that the response has reported so far, as it is billed, and what
// else bears on its price.
func (w *Watcher) Bill() (Usage, Bill) {
	s, c := &w.json, &w.call
	total := s.tally.billed(c.LongCache)
	total.Model = cleanModel(strings.ReplaceAll(s.bill.model.text, `\/`, "/"))
	b := Bill{Breakdown: total.Breakdown, Tier: s.bill.servedTier(c.Tier)}
	b.Dollars, b.Stated = s.bill.statedCost(c.Provider)
	switch c.API {
	case Responses, Interactions:
		b.ID, b.Job = s.bill.id, s.bill.job
	case Messages:
		b.ID = s.bill.id
	default:
	}
	if len(s.list.groups) == 0 {
		return total.Usage, b
	}
	b.Parts = s.list.parts(total, c.LongCache)
	usage, _ := s.usage()
	return usage, b
}

// billed returns the figures as they are priced. If the writes to the cache are not split by
// length, longCache says what the request asked for.
func (t *tally) billed(longCache bool) (p Part) {
	p.Usage, _ = t.usage()
	if t[billedInput] > 0 {
		p.Usage = Usage{Input: t[billedInput], Output: t[billedOutput]}
	}
	p.WrittenLong, p.AudioInput, p.AudioOutput = t[writtenLong], t[audioInput], t[audioOutput]
	if longCache && t[writtenShort]+t[writtenLong] == 0 {
		p.WrittenLong = p.Written
	}
	return p
}

// parts returns what each model has used. The entries stand in place of the totals if those
// leave some out, or mix models.
func (l *usageList) parts(total Part, longCache bool) (parts []Part) {
	own, _ := l.sum.usage()
	more := own.Input + own.Output - total.Input - total.Output
	mixed := slices.ContainsFunc(l.groups, func(g usageGroup) bool { return !g.advisor && g.model != "" && g.model != total.Model })
	byEntry := more > 0 || more == 0 && mixed

	for _, g := range l.groups {
		p := g.sum.billed(longCache)
		p.Model, p.Prompt = g.model, g.prompt
		switch {
		case g.advisor:
			parts = append(parts, p)
		case byEntry:
			p.WrittenLong = max(p.WrittenLong, min(total.WrittenLong, p.Written)) // entries may not split their writes
			total.WrittenLong -= p.WrittenLong
			parts = append(parts, p)
		case more == 0:
			total.Prompt = max(total.Prompt, g.prompt)
		}
	}
	if !byEntry {
		parts = append(parts, total)
	}
	return parts
}

// HasChoice reports whether the start of an event of a chat stream shows a choice.
func HasChoice(event []byte) bool {
	_, rest, found := bytes.Cut(event, []byte(`"choices"`))
	return found && bytes.HasPrefix(bytes.TrimLeft(rest, " \t:["), []byte("{"))
}

// IsUsageOnly reports whether the data of an event of a chat stream has its usage, and
// neither a choice nor an error.
func IsUsageOnly(data []byte) bool {
	fields := gjson.GetManyBytes(data, "usage", "choices.0", "error")
	return fields[0].IsObject() && !fields[1].Exists() && fields[2].Type == gjson.Null
}

// Whole reports whether the body has shown all of the answer.
func (w *Watcher) Whole() bool {
	switch {
	case w.answer.ended:
		return true
	case w.json.depth > 0:
		return false
	case w.format == opaque:
		return !w.answer.cut && !w.answer.open
	case w.call.API == GenerateContent && w.json.stopped:
		return true
	}
	return w.format == jsonBody && !w.call.Stream && w.content
}

// UsageIsNext reports whether the provider has finished the answer, and its usage is likely
// to be in the bytes that follow.
func (w *Watcher) UsageIsNext() bool {
	if w.format == jsonBody && !w.call.Stream {
		return w.json.depth > 0
	}
	_, reported := w.json.usage()
	return w.format == eventStream && w.call.API == ChatCompletions && w.json.stopped && !w.answer.ended && !reported
}
