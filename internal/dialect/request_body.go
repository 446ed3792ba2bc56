package dialect

import "bytes"

// A request gathers what one pass over a request's body finds. The pass knows
// no API's schema: whatever is not a setting or media is taken for prompt, so
// tools and fields that have yet to be invented are counted too.
type request struct {
	model     []byte // still escaped, and part of the body
	prompted  bool   // it has a field in which APIs take a prompt
	fast      bool
	flex      bool
	maxOutput int
	answers   int
	media     int // in tokens

	terms    Terms
	askUsage Edit

	weight    int // of the text
	structure int // weight of the field names and numbers around the text
	keepText  bool
	text      []byte

	length  int  // of the body, as far as it was given
	whole   bool // its outermost object ends
	seen    int  // bytes of the body that were accounted for
	inMedia bool // the body stops in the middle of media
}

func (r *request) read(body []byte) {
	start := bytes.TrimLeft(body, " \t\r\n\ufeff")
	switch {
	case bytes.HasPrefix(start, []byte("{")):
		r.length, r.askUsage = len(body), askWithoutOptions(len(body)-len(start))
		r.readJSON(start)
		r.seen = len(body)
	case bytes.HasPrefix(start, []byte("--")):
		r.model = formModel(start)
	}
}

func (r *request) readJSON(b []byte) {
	var (
		depth  int
		top    []byte // the current key of the outermost object
		parent []byte // the key of the object that was opened last
		key    []byte
	)
	for i := 0; i < len(b); i++ {
		switch c := b[i]; c {
		case '{':
			depth, parent = depth+1, key
		case '[':
			depth++
		case '}', ']':
			depth--
		case '"':
			s := b[i+1:]
			end := stringEnd(s)
			if end < 0 {
				if string(key) != "model" { // half a name is another model's
					r.inMedia = r.readString(depth, parent, key, s)
				}
				return
			}
			s, i = s[:end], i+1+end
			for i+1 < len(b) && isSpace(b[i+1]) {
				i++
			}
			switch {
			case i+1 == len(b) || b[i+1] != ':':
				r.readTerm(depth, top, key, s)
				r.readString(depth, parent, key, s)
			case depth == 1:
				top, key = s, s
				r.readFlag(key, bytes.TrimLeft(b[i+2:], " \t\r\n"))
				r.prompted = r.prompted || holdsPrompt(key)
			default:
				key = s
				r.structure += len(s)
			}
		case '-', '0', '1', '2', '3', '4', '5', '6', '7', '8', '9':
			from := i
			for i+1 < len(b) && (isDigit(b[i+1]) || b[i+1] == '.' || b[i+1]|0x20 == 'e' || b[i+1] == '+' || b[i+1] == '-') {
				i++
			}
			if depth == 1 || depth == 2 && holdsSettings(top) {
				r.readSetting(key, b[from:i+1])
			} else {
				r.structure += perToken // a prompt may be given as token numbers
			}
		}
	}
	r.whole = depth == 0
}

func holdsPrompt(key []byte) bool {
	switch string(key) {
	case "messages", "message", "prompt", "input", "inputs", "contents", "texts", "documents":
		return true
	}
	return false
}

func holdsSettings(key []byte) bool {
	switch string(key) {
	case "generationConfig", "generation_config", "inferenceConfig", "textGenerationConfig", "options", "parameters":
		return true
	}
	return false
}

func (r *request) readSetting(key, number []byte) {
	var setting *int
	switch string(key) {
	case "max_tokens", "max_completion_tokens", "max_output_tokens", "max_tokens_to_sample",
		"max_new_tokens", "max_gen_len", "num_predict", "maxOutputTokens", "maxTokens", "maxTokenCount":
		setting = &r.maxOutput
	case "n", "best_of", "candidateCount", "candidate_count":
		setting = &r.answers
	default:
		return
	}
	if n, ok := parseNumber(string(number)); ok {
		*setting = max(*setting, int(min(n, maxTokens)))
	}
}

// readString takes a value, and reports whether it is media.
func (r *request) readString(depth int, parent, key, s []byte) bool {
	if depth == 1 {
		switch string(key) {
		case "model":
			r.model = s
			return false
		case "speed":
			r.fast = string(s) == "fast"
			return false
		case "service_tier":
			r.flex = string(s) == "flex"
			return false
		}
	}
	if charge, ok := mediaCharge(parent, key, s); ok {
		r.media = clampTokens(r.media + charge)
		return true
	}
	r.weight += weighEscaped(s)
	if r.keepText {
		if len(r.text) > 0 {
			r.text = append(r.text, '\n')
		}
		r.text = append(r.text, unescape(s)...)
	}
	return false
}

// estimate takes the length of the whole body, of which a part may not have been read.
func (r *request) estimate(model string, length int64, count func(model, text string) int) Estimate {
	text := tokensOf(r.weight + r.structure)
	if count != nil && len(r.text) > 0 {
		if n := count(model, string(r.text)); n >= 0 {
			text = clampTokens(n) + tokensOf(r.structure)
		}
	}
	if unread := length - int64(r.seen); unread > 0 && !r.inMedia {
		text += int(min(unread/perToken, maxFileTokens)) // bounded, for it may be media
	}
	return Estimate{
		Text:      clampTokens(text),
		Media:     r.media,
		MaxOutput: int(min(int64(r.maxOutput)*int64(max(r.answers, 1)), maxTokens)),
	}
}

// formModel finds the model in a multipart form. mime/multipart would copy its
// way through the file that usually comes first.
func formModel(form []byte) []byte {
	_, part, _ := bytes.Cut(form, []byte(`; name="model"`+"\r\n"))
	if !bytes.HasPrefix(part, []byte("\r\n")) {
		_, part, _ = bytes.Cut(part, []byte("\r\n\r\n")) // more headers
	}
	model, _, whole := bytes.Cut(bytes.TrimPrefix(part, []byte("\r\n")), []byte("\r\n"))
	if !whole {
		return nil
	}
	return model
}
