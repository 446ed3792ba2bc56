package dialect

import (
	"cmp"
	"crypto/sha256"
	"encoding/base32"
	"encoding/base64"
	"encoding/binary"
	"encoding/hex"
	"net/http"
	"strconv"
	"strings"

	"github.com/tidwall/gjson"
)

// Account returns the account that Identify gives to a request which carries
// this API key or token, and "" for an empty one.
func Account(credential string) string {
	credential = strings.TrimSpace(credential)
	if credential == "" {
		return ""
	}
	return digest(stablePart(credential))
}

// AsAccount returns text if it has the form of an account. Anything else may well be
// the key itself, which must not be kept.
func AsAccount(text string) string {
	if len(text) == 16 && strings.Trim(text, "0123456789abcdef") == "" {
		return text
	}
	return Account(text)
}

func accountOf(req *http.Request) string {
	credential := credentialOf(req)
	// Google's access tokens are opaque and rotate, and its quotas are by project.
	googleToken := strings.HasPrefix(credential, "ya29.")
	if _, rest, ok := strings.Cut(req.URL.Path, "/projects/"); ok {
		if project, rest, _ := strings.Cut(rest, "/"); googleToken || strings.HasPrefix(rest, "locations/") {
			return digest("google " + project)
		}
	}
	if googleToken {
		return digest("google " + first(req.Header, "X-Goog-User-Project"))
	}
	return Account(credential)
}

// credentialOf prefers a key to Authorization, which a gateway may use for itself.
func credentialOf(req *http.Request) string {
	for _, name := range [...]string{"X-Api-Key", "Api-Key", "X-Goog-Api-Key"} {
		if key := first(req.Header, name); key != "" {
			return key
		}
	}
	if value := first(req.Header, "Authorization"); value != "" {
		scheme, token, _ := strings.Cut(value, " ")
		if strings.EqualFold(scheme, "Bearer") {
			return token
		}
		if user, _, ok := req.BasicAuth(); ok && user != "" {
			return user // a hash would not protect a weak password
		}
		return value
	}
	if strings.Contains(req.URL.RawQuery, "key=") {
		return req.URL.Query().Get("key")
	}
	for _, name := range [...]string{"x-api-key", "api-key", "x-goog-api-key"} { // put in the map as providers spell them
		if key := first(req.Header, name); key != "" {
			return key
		}
	}
	return ""
}

// stablePart returns what stays the same when a credential is renewed.
func stablePart(credential string) string {
	switch {
	case strings.HasPrefix(credential, "ya29."):
		return "google "
	case strings.HasPrefix(credential, "eyJ"):
		return cmp.Or(jwtSubject(credential), credential)
	case strings.HasPrefix(credential, "AWS4-"):
		return awsAccount(credential)
	}
	if encoded, ok := strings.CutPrefix(credential, "bedrock-api-key-"); ok {
		signedURL, _ := base64.StdEncoding.DecodeString(encoded) // what was decoded before an error will do
		return awsAccount(string(signedURL))
	}
	return credential
}

// jwtSubject returns whom a token is for, or "" if it does not say.
func jwtSubject(token string) string {
	_, rest, _ := strings.Cut(token, ".")
	encoded, _, _ := strings.Cut(rest, ".")
	claims, err := base64.RawURLEncoding.DecodeString(encoded)
	if err != nil {
		return ""
	}
	subject := cmp.Or(gjson.GetBytes(claims, "oid").Str, gjson.GetBytes(claims, "sub").Str)
	if subject == "" {
		return ""
	}
	return "jwt " + gjson.GetBytes(claims, "iss").Str + " " + subject
}

// awsAccount finds the account behind a signature. Access key IDs rotate with
// sessions, but those issued since 2019 hold the account's number: after four
// letters of type come, in base 32, a set bit and 40 bits of account.
func awsAccount(signed string) string {
	_, id, _ := strings.Cut(signed, "Credential=")
	if i := strings.IndexAny(id, "/%"); i >= 0 {
		id = id[:i]
	}
	if len(id) == 20 {
		if raw, err := base32.StdEncoding.DecodeString(id[4:]); err == nil && len(raw) == 10 && raw[0]&0x80 != 0 {
			return "aws " + strconv.FormatUint(binary.BigEndian.Uint64(raw)<<1>>24, 10)
		}
	}
	if strings.HasPrefix(id, "ASIA") {
		return "aws" // a session's key, of which nothing is stable
	}
	return "aws " + id
}

func digest(s string) string {
	var buf [256]byte // spares ordinary keys an allocation
	sum := sha256.Sum256(append(buf[:0], s...))
	var text [16]byte
	hex.Encode(text[:], sum[:len(text)/2])
	return string(text[:])
}
