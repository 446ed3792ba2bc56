package dialect

// A role is what a value is to the scanner.
type role uint8

const (
	ignored role = iota
	root
	envelope // holds usage or an error, and otherwise repeats the request
	delta    // holds usage or an error, and otherwise a part of the answer
	usageObject
	inputDetails
	outputDetails
	writeDetails // of the cache, by length
	cost         // a number, or an object that has one
	writesByLength
	inputByModality
	outputByModality
	billedUnits // Cohere's, which leave out the prompt's template
	listEntry   // of a usageList
	entryPart   // an object inside one
	baseResp    // MiniMax's status, which every reply has
	choices
	payload
	errorValue

	// The roles from here on are for strings and numbers only.
	labelValue
	entryType
	entryModel
	modelValue
	tierValue
	speedValue
	idValue
	statusValue
	tagValue // of a taggedCount
	taggedValue
	ticksValue
	upstreamValue
	ownKeyValue
	outcome    // a status or a finish reason
	statusCode // an error, unless it is 0
	firstCount // and one more for each figure of a tally
)

func (s *scanner) roleOf(parent role, key []byte) role {
	switch parent {
	case root, envelope:
		switch string(key) {
		case "usage", "usageMetadata", "meta", "amazon-bedrock-invocationMetrics":
			return usageObject
		case "error":
			return errorValue
		case "model", "modelVersion":
			return modelValue
		case "service_tier":
			return tierValue
		case "id":
			return idValue
		case "status":
			return statusValue
		}
		if parent == root {
			return s.roleInRoot(key)
		}
	case usageObject, billedUnits, listEntry, entryPart:
		return s.roleInUsage(parent, key)
	case inputDetails, outputDetails, writeDetails, cost, writesByLength, inputByModality, outputByModality:
		return roleInDetails(parent, key)
	case delta, choices, payload:
		return s.roleInAnswer(parent, key)
	case baseResp:
		if string(key) == "status_code" {
			return statusCode
		}
	case errorValue:
		return errorValue
	default:
	}
	return ignored
}

func (s *scanner) roleInRoot(key []byte) role {
	switch string(key) {
	case "type", "object", "event_type":
		return labelValue
	case "response", "message", "interaction", "x_groq", "result":
		return envelope
	case "delta":
		return delta
	case "choices":
		s.chunked = true
		return choices
	case "content", "candidates", "output", "outputs", "steps", "data", "embedding", "embeddings", "item", "part", "content_block":
		if !s.answered {
			return payload
		}
	case "base_resp":
		return baseResp
	case "predictions": // Vertex
		s.list = usageList{}
		return listEntry
	case "prompt_eval_count": // Ollama
		return firstCount + wholeInput
	case "eval_count":
		return firstCount + output
	case "messageStart": // Amazon's own models
		s.label = max(s.label, preamble)
	}
	return ignored
}

func (s *scanner) roleInUsage(parent role, key []byte) role {
	switch figure := tallyOf(key); {
	case figure < 0:
	case parent == billedUnits && figure == plainInput:
		return firstCount + billedInput
	case parent == billedUnits && figure == output:
		return firstCount + billedOutput
	default:
		return firstCount + role(figure)
	}

	switch string(key) {
	case "prompt_tokens_details", "input_tokens_details", "input_token_details":
		return inputDetails
	case "completion_tokens_details", "output_tokens_details":
		return outputDetails
	case "cache_creation":
		return writeDetails
	}
	switch parent {
	case usageObject:
		return s.roleInTotals(key)
	case listEntry, entryPart:
		return roleInEntry(key)
	default:
		return ignored
	}
}

func (s *scanner) roleInTotals(key []byte) role {
	switch string(key) {
	case "tokens":
		return usageObject
	case "billed_units":
		return billedUnits
	case "iterations":
		s.list = usageList{}
		return listEntry
	case "cacheDetails":
		return writesByLength
	case "promptTokensDetails":
		return inputByModality
	case "candidatesTokensDetails":
		return outputByModality
	case "cost", "cost_details":
		return cost
	case "cost_in_usd_ticks":
		return ticksValue
	case "is_byok":
		return ownKeyValue
	case "service_tier", "serviceTier":
		return tierValue
	case "speed":
		return speedValue
	}
	return ignored
}

func roleInEntry(key []byte) role {
	switch string(key) {
	case "embeddings", "statistics":
		return entryPart
	case "type":
		return entryType
	case "model":
		return entryModel
	}
	return ignored
}

// A detail is a key in an object below a usage object.
type detail struct {
	parent role
	key    string
}

var detailRoles = map[detail]role{
	{inputDetails, "cached_tokens"}:               firstCount + cachedPart,
	{inputDetails, "cache_write_tokens"}:          firstCount + writtenPart,
	{inputDetails, "cache_creation_input_tokens"}: firstCount + writtenPart, // Alibaba
	{inputDetails, "cache_creation"}:              writeDetails,
	{inputDetails, "cache_write_tokens_details"}:  writeDetails,
	{inputDetails, "audio_tokens"}:                firstCount + audioInput,
	{outputDetails, "audio_tokens"}:               firstCount + audioOutput,
	{writeDetails, "ephemeral_5m_input_tokens"}:   firstCount + writtenShort,
	{writeDetails, "ephemeral_1h_input_tokens"}:   firstCount + writtenLong,
	{writeDetails, "ttl_30m_tokens"}:              firstCount + writtenShort,
	{writeDetails, "ttl_12h_tokens"}:              firstCount + writtenLong,
	{cost, "total_cost"}:                          cost, // Perplexity
	{cost, "upstream_inference_cost"}:             upstreamValue,
	{writesByLength, "ttl"}:                       tagValue,
	{writesByLength, "inputTokens"}:               taggedValue,
	{inputByModality, "modality"}:                 tagValue,
	{inputByModality, "tokenCount"}:               taggedValue,
	{outputByModality, "modality"}:                tagValue,
	{outputByModality, "tokenCount"}:              taggedValue,
}

func roleInDetails(parent role, key []byte) role { return detailRoles[detail{parent, string(key)}] }

// statesCost reports whether a value is needed as it is written, and not as a count.
func (r role) statesCost() bool { return r == cost || ticksValue <= r && r <= ownKeyValue }

func (s *scanner) roleInAnswer(parent role, key []byte) role {
	switch string(key) {
	case "error":
		if parent != payload {
			return errorValue
		}
	case "usage":
		if parent != payload {
			return usageObject
		}
	case "finish_reason":
		return outcome
	case "role", "type", "id", "index", "object", "status", "native_finish_reason", "content_filter_results", "phase", "encrypted_content":
		return ignored
	}
	if !s.answered {
		return payload
	}
	return ignored
}

// A label is what an event's name or type says of it.
type label uint8

const (
	unlabeled label = iota
	part            // of an answer, which is content only if it holds something
	closing
	preamble
	failure
)

func labelOf(name []byte) label {
	switch string(name) {
	case "ping", "keepalive", "keep-alive", "heartbeat",
		"message_start", "message-start", "messageStart", "stream-start",
		"response.created", "response.queued", "response.in_progress",
		"interaction.created", "interaction.start", "interaction.status_update":
		return preamble
	case "error", "response.error", "response.failed":
		return failure
	case "message_stop", "response.completed", "response.incomplete":
		return closing
	}
	for _, prefix := range [...]string{
		"response.output_item.", "response.content_part.", "response.output_text.", "response.reasoning_summary_",
		"content_block_", "contentBlock", "content-", "content.", "step.",
	} {
		if len(name) >= len(prefix) && string(name[:len(prefix)]) == prefix {
			return part
		}
	}
	return unlabeled
}
