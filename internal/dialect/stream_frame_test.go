package dialect

import (
	"encoding/base64"
	"encoding/binary"
	"hash/crc32"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

var (
	bedrock      = Call{Provider: "bedrock", API: BedrockRuntime}
	binaryHeader = header("Content-Type: " + awsEventStream)
)

func sealed(b []byte) []byte { return binary.BigEndian.AppendUint32(b, crc32.ChecksumIEEE(b)) }

func rawFrame(headers, payload string) string {
	b := binary.BigEndian.AppendUint32(nil, uint32(preludeBytes+len(headers)+len(payload)+checksumBytes))
	b = sealed(binary.BigEndian.AppendUint32(b, uint32(len(headers))))
	return string(sealed(append(b, headers+payload...)))
}

// textHeader takes a name and a value of fewer than 256 bytes.
func textHeader(name, value string) string {
	return string([]byte{byte(len(name))}) + name + string([]byte{7, 0, byte(len(value))}) + value
}

func eventFrame(name, payload string) string {
	const others = "\x01a\x00" + "\x01b\x04\x00\x00\x00\x07" // a boolean and an integer
	return rawFrame(others+textHeader(":event-type", name)+textHeader(":message-type", "event"), payload)
}

func chunkFrame(event string) string {
	return eventFrame("chunk", `{"bytes":"`+base64.StdEncoding.EncodeToString([]byte(event))+`"}`)
}

func exceptionFrame(name string) string {
	return rawFrame(textHeader(":message-type", "exception")+textHeader(":exception-type", name), `{"message":"No."}`)
}

func TestFrames(t *testing.T) {
	var (
		start     = eventFrame("messageStart", `{"role":"assistant"}`)
		text      = eventFrame("contentBlockDelta", `{"delta":{"text":"Hi"}}`)
		usage     = eventFrame("metadata", `{"usage":{"inputTokens":5,"outputTokens":9}}`)
		metrics   = chunkFrame(`{"amazon-bedrock-invocationMetrics":{"inputTokenCount":5,"outputTokenCount":9}}`)
		throttled = exceptionFrame("throttlingException")
		used      = Usage{Input: 5, Output: 9}
	)
	for name, tt := range map[string]struct {
		body    string
		content bool // before the end
		kind    Kind
		usage   Usage
	}{
		"converse":              {start + text + usage, true, Success, used},
		"invoke":                {chunkFrame(`{"generation":"Hi"}`) + metrics, true, Success, used},
		"only a preamble":       {start, false, Success, Usage{}},
		"a throttle":            {start + throttled, false, Throttled, Usage{}},
		"after Claude's start":  {chunkFrame(`{"type":"message_start"}`) + throttled, false, Throttled, Usage{}},
		"after Nova's start":    {chunkFrame(`{"messageStart":{"role":"assistant"}}`) + throttled, false, Throttled, Usage{}},
		"after content":         {text + throttled, true, Throttled, Usage{}},
		"unavailable":           {exceptionFrame("serviceUnavailableException"), false, Overloaded, Usage{}},
		"a broken stream":       {exceptionFrame("modelStreamErrorException"), false, Failed, Usage{}},
		"a bad request":         {exceptionFrame("validationException"), false, Final, Usage{}},
		"an unmodelled error":   {rawFrame(textHeader(":message-type", "error")+textHeader(":error-code", "InternalError"), ""), false, Failed, Usage{}},
		"after a huge frame":    {eventFrame("x", strings.Repeat("x", maxFrameBytes)) + usage, true, Success, used},
		"a bad checksum":        {strings.Replace(throttled, "No.", "Oh.", 1) + usage, true, Success, Usage{}},
		"headers past the end":  {string(sealed([]byte{0, 0, 0, 20, 0, 0, 0, 99})) + usage, true, Success, Usage{}},
		"a header that is cut":  {rawFrame("\x0d:message-type\x07\x00\x63ex", "") + usage, true, Success, used},
		"a chunk not in base64": {eventFrame("chunk", `{"bytes":"?"}`), true, Success, Usage{}},
		"no frames":             {`{"usage":{"inputTokens":5}}`, true, Success, Usage{}},
	} {
		t.Run(name, func(t *testing.T) {
			got := watchEveryWay(t, bedrock, binaryHeader, tt.body)
			assert.Equal(t, tt.content, got.early)
			assert.Equal(t, tt.kind, got.verdict.Kind)
			assert.Equal(t, tt.usage, got.usage)
		})
	}
}

func TestHugeFrameIsNotHeld(t *testing.T) {
	var w Watcher
	w.Reset(&bedrock, binaryHeader, noon)
	_, _ = w.Write(sealed([]byte{0xFF, 0xFF, 0xFF, 0xFF, 0, 0, 0, 0}))
	_, _ = w.Write(make([]byte, 4*maxFrameBytes))
	assert.Less(t, cap(w.frames.buf), 100)
}

// FuzzFrames seals its first frame, or the fuzzer would never get past a checksum.
func FuzzFrames(f *testing.F) {
	f.Add(textHeader(":message-type", "exception")+textHeader(":exception-type", "throttlingException"), `{"message":"a"}`, "")
	f.Add(textHeader(":message-type", "event")+textHeader(":event-type", "chunk"), `{"bytes":"e30="}`, eventFrame("metadata", "{}"))
	f.Fuzz(func(t *testing.T, headers, payload, rest string) {
		got := watchEveryWay(t, bedrock, binaryHeader, rawFrame(headers, payload)+rest)
		requireSound(t, got.verdict)
		require.True(t, got.content || got.verdict.Kind != Success, "the look-ahead must end")
	})
}
