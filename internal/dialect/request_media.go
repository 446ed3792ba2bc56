package dialect

import "bytes"

// Providers scale images down, so that size says little of the cost. Documents,
// sound and video do grow with their size, but at rates that differ a
// hundredfold. Reported usage corrects both guesses.
const (
	imageTokens   = 1500
	maxFileTokens = 16000
	bytesPerToken = 200 // of base64
)

// mediaCharge tells whether the JSON string s, found under key in the object
// named parent, is something other than text, and what to charge for it.
func mediaCharge(parent, key, s []byte) (tokens int, ok bool) {
	if rest, ok := bytes.CutPrefix(s, []byte("data:")); ok && bytes.Contains(rest[:min(len(rest), 128)], []byte(";base64,")) {
		return inlineCharge(s, !bytes.HasPrefix(rest, []byte("image"))), true
	}
	switch string(key) {
	case "data", "bytes", "file_data", "image", "images", "inputImage", "bytesBase64Encoded", "input_audio":
		if looksBase64(s) {
			return inlineCharge(s, string(parent) == "input_audio" || startsLikeFile(s)), true
		}
	case "image_url", "document_url", "file_url", "file_id", "fileUri", "file_uri":
		return imageTokens, true
	case "url", "uri":
		switch string(parent) {
		case "image_url", "video_url", "audio_url", "source", "s3Location":
			return imageTokens, true
		}
	case "signature", "thoughtSignature", "thought_signature", "encrypted_content":
		return 0, looksBase64(s) // sealed reasoning, whose length is not its cost
	}
	return 0, false
}

func inlineCharge(s []byte, file bool) int {
	if !file {
		return imageTokens
	}
	return min(max(len(s)/bytesPerToken, imageTokens), maxFileTokens)
}

// looksBase64 judges by the start, in either alphabet, with JSON's escapes.
func looksBase64(s []byte) bool {
	for _, c := range s[:min(len(s), 256)] {
		letter := 'a' <= c|0x20 && c|0x20 <= 'z'
		if !letter && !isDigit(c) && c != '+' && c != '/' && c != '-' && c != '_' && c != '=' && c != '\\' {
			return false
		}
	}
	return len(s) >= 32
}

// startsLikeFile knows the magic numbers of documents, sound and video, in
// base64. The media type is no help: it often follows the data.
func startsLikeFile(s []byte) bool {
	switch string(s[:4]) {
	case "JVBE", "SUQz", "T2dn", "Zkxh", "GkXf", "UEsD": // PDF, MP3, Ogg, FLAC, WebM, Office
		return true
	case "UklG": // RIFF: WAV, unless it is WebP
		return string(s[12:16]) != "RUJQ"
	}
	return string(s[6:14]) == "Z0eXBpc2" || string(s[6:14]) == "Z0eXBtcD" // MP4
}
