package dialect

import (
	"net/http"
	"strings"
)

// The lanes.
const (
	laneCount   = "count_tokens"
	laneBatches = "batches"
	laneFast    = "fast"
	laneFlex    = "flex"
	LaneLong    = "long_context"
)

// An endpoint is what a method and a path say about a request.
type endpoint struct {
	api       API
	model     string // if the path names it
	lane      string
	usesModel bool // the path or the body names a model
	creates   bool
	twoWay    bool
	free      bool // it takes a prompt, and costs nothing

	// doubtful marks a path that other services have too, such as
	// /channels/7/messages. It is a model's only if the body names one.
	doubtful bool

	// unlisted marks a path that says nothing. The body may name a model, and it is
	// a call to that model if the body also holds a prompt.
	unlisted bool
}

// endpointAt goes by the end of the path, because gateways add prefixes. known
// says whether the host is a known provider's.
func endpointAt(method, path string, known bool) endpoint {
	path = strings.TrimSuffix(path, "/")
	if method == http.MethodPost {
		if e := modelEndpoint(path, known); e.usesModel {
			return e
		}
	}
	var e endpoint
	creates := known // a provider's other POSTs are too many to list
	manages := false // a model in the body is a setting, and its quota is not used
	for segment := range strings.SplitSeq(path, "/") {
		switch segment {
		case "batches":
			e.lane, creates, manages = laneBatches, true, true
		case "files", "uploads", "fine_tuning", "fine-tuning", "fine-tunes", "vector_stores", "assistants",
			"threads", "conversations", "containers", "evals", "skills",
			"cachedContents", "tunedModels", "tuningJobs", "batchPredictionJobs", "fileSearchStores",
			"async-invoke", "model-invocation-job", "model-customization-jobs":
			creates, manages = true, true
		case "videos":
			creates = true
		case "tokenize", "detokenize":
			e.free = true
		case "cancel", "search":
			creates = false
		}
	}
	if method != http.MethodPost {
		return e
	}
	e.creates = creates
	if !manages {
		e.api, e.usesModel, e.unlisted = Native, true, true
	}
	return e
}

func modelEndpoint(path string, known bool) endpoint {
	if _, model, ok := strings.Cut(path, "/ai/run/"); ok { // Cloudflare
		return endpoint{api: Native, model: model, usesModel: true}
	}
	dir, last := splitPath(path)
	_, parent := splitPath(dir)
	e := endpoint{usesModel: true}
	switch last {
	case "completions":
		e.api = ChatCompletions
	case "embeddings", "rerank":
		e.api = Embeddings
	case "chat", "generate", "embed", "generation", "text-embedding", "text-rerank", "reranks", "sonar",
		"multimodalembeddings", "contextualizedembeddings", "chatcompletion_v2", "t2a_v2", "image_generation":
		e.api, e.usesModel = Native, known // elsewhere the body decides
	case "responses", "messages", "interactions":
		if strings.Contains(dir, "/threads/") || strings.Contains(dir, "/conversations/") {
			return endpoint{}
		}
		e.api = Responses
		switch last {
		case "messages":
			e.api = Messages
		case "interactions":
			e.api = Interactions
		}
		e.doubtful = !known && !strings.HasPrefix(parent, "v1")
	case "compact":
		e.api, e.usesModel = Responses, parent == "responses"
	case "count_tokens", "input_tokens":
		e.lane = laneCount
	case "generations", "edits", "variations":
		e.usesModel = parent == "images"
	case "speech", "transcriptions", "translations":
		e.usesModel = parent == "audio"
	case "moderations":
		e.free = true
	case "ocr":
	case "invoke", "invoke-with-response-stream", "converse", "converse-stream":
		e.api = BedrockRuntime
		_, e.model, e.usesModel = strings.Cut(dir, "/model/") // an ARN has slashes of its own
	case bedrockTwoWay: // a conversation, with no size to estimate and no answer to wait for
		e.twoWay = true
		_, e.model, e.usesModel = strings.Cut(dir, "/model/")
	case "count-tokens":
		e.lane = laneCount
		_, e.model, e.usesModel = strings.Cut(dir, "/model/")
	default:
		if _, model, ok := strings.Cut(path, "/hf-inference/models/"); ok {
			e.api = Native
			e.model, _, _ = strings.Cut(model, "/pipeline/")
			return e
		}
		return googleEndpoint(dir, last)
	}
	if _, rest, ok := strings.Cut(dir, "/deployments/"); ok {
		e.model, _, _ = strings.Cut(rest, "/") // Azure's quotas are by deployment
	}
	return e
}

// googleEndpoint reads a path that ends in model:method.
func googleEndpoint(dir, last string) endpoint {
	i := strings.LastIndexByte(last, ':')
	if i < 0 {
		return endpoint{}
	}
	e := endpoint{model: last[:i], usesModel: true}
	switch last[i+1:] {
	case "generateContent", "streamGenerateContent":
		e.api = GenerateContent
	case "embedContent", "batchEmbedContents":
		e.api = Embeddings
	case "predict":
		if strings.Contains(e.model, "embedding") {
			e.api = Embeddings
		}
	case "rawPredict", "streamRawPredict":
		switch {
		case e.model == "count-tokens":
			e.model, e.lane = "", laneCount
		case strings.Contains(dir, "/anthropic/"):
			e.api = Messages
		default:
			e.api = ChatCompletions
		}
	case "countTokens", "computeTokens":
		e.lane = laneCount
	case "batchGenerateContent", "asyncBatchEmbedContent":
		e.lane, e.creates = laneBatches, true
	case "predictLongRunning":
		e.creates = true
	default:
		return endpoint{}
	}
	return e
}

func splitPath(path string) (dir, last string) {
	i := strings.LastIndexByte(path, '/')
	return path[:max(i, 0)], path[i+1:]
}
