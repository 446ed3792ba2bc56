package dialect

// A role is what a value is to the scanner.
type role uint8

const (
	ignored role = iota
	root
	envelope // holds usage or an error, and otherwise repeats the request
	delta    // holds usage or an error, and otherwise a part of the answer
	usageObject
	usageDetails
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
		}
		if parent == root {
			return s.roleInRoot(key)
		}
	case usageObject, usageDetails, billedUnits, listEntry, entryPart:
		return s.roleInUsage(parent, key)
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
	case parent != usageDetails || figure == cachedPart || figure == writtenPart:
		return firstCount + role(figure)
	}

	switch parent {
	case usageObject:
		switch string(key) {
		case "prompt_tokens_details", "input_tokens_details":
			return usageDetails
		case "tokens":
			return usageObject
		case "billed_units":
			return billedUnits
		case "iterations":
			s.list = usageList{}
			return listEntry
		}
	case listEntry, entryPart:
		switch string(key) {
		case "embeddings", "statistics":
			return entryPart
		case "type":
			return entryType
		}
	default:
	}
	return ignored
}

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
