package e2e_test

import (
	"bytes"
	"compress/gzip"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/paceline-go/paceline"
	"github.com/paceline-go/paceline/internal/rig/fakellm"
)

// In each text, @ stands for the name of the target that has the object.
func TestStateOnOneServerIsFollowedThroughErrors(t *testing.T) {
	sealed := `{"type":"reasoning","encrypted_content":"gAAA@` + strings.Repeat(`x\/`, 700) + `"}`
	for name, tt := range map[string]struct{ makePath, makeBody, made, usePath, useBody string }{
		"sealed reasoning": {
			"/responses", prompt, `data: {"type":"response.output_item.done","item":` + sealed + "}\n\n" + `data: {"type":"response.completed"}` + "\n\n",
			"/responses", `{"model":"m","input":[` + strings.ReplaceAll(sealed, `\/`, "/") + `,{"encrypted_content":"made elsewhere"}]}`,
		},
		"a thread": {
			"/messages", `{"model":"m","thread":{"type":"create"}}`, `data: {"type":"message_start","message":{"id":"msg_@"}}` + "\n\n" + `data: {"type":"message_stop"}` + "\n\n",
			"/messages", `{"model":"m","thread":{"previous_message_id":"msg_@"}}`,
		},
		"a skill":             {"/skills", `{}`, `{"id":"skill_@"}`, "/messages", `{"model":"m","container":{"skills":[{"skill_id":"skill_@"}]}}`},
		"an agent":            {"/agents", `{"model":"m"}`, `{"id":"agent_@"}`, "/sessions", `{"agent":"agent_@"}`},
		"an agent's session":  {"/agents/sessions", `{}`, `{"id":"sesn_@"}`, "/agents/sessions/sesn_@/events", `{}`},
		"a stored completion": {"/chat/completions", `{"model":"m","store": true}`, `{"id":"chatcmpl-@",` + answer[1:], "/chat/completions/chatcmpl-@", `{}`},
		"a file search store": {
			"/fileSearchStores", `{}`, `{"name":"fileSearchStores/@"}`,
			"/models/m:generateContent", `{"tools":[{"fileSearch":{"fileSearchStoreNames":["fileSearchStores/@"]}}]}`,
		},
	} {
		virtually(t, name, func(t *testing.T) {
			var refusals []int
			s := newSite(t, 3, fakellm.Config{}).serving(func(target string, _ *http.Request) http.RoundTripper {
				if len(refusals) == 0 {
					return saying(200, strings.ReplaceAll(tt.made, "@", target))
				}
				defer func() { refusals = refusals[1:] }()
				return saying(refusals[0], "not now")
			})
			maker, user := s.instance(), s.instance()
			for range 3 {
				require.Equal(t, 200, do(maker, post(t.Context(), host+"/v1"+tt.makePath, tt.makeBody)).status)
			}
			require.Equal(t, "abc", s.tried())
			use := func(owner string) int {
				return do(user, post(t.Context(), host+"/v1"+strings.ReplaceAll(tt.usePath, "@", owner), strings.ReplaceAll(tt.useBody, "@", owner))).status
			}
			for _, owner := range []string{"c", "b"} {
				refusals = []int{500, 429}
				assert.Equal(t, 200, use(owner))
				assert.Equal(t, strings.Repeat(owner, 3), s.tried())
			}
			if name != "a stored completion" {
				assert.Equal(t, 200, use("unknown"), "it may be on every target")
			}
		})
	}
}

func TestAnAgentsSessionHeaderNamesAConversation(t *testing.T) {
	virtually(t, "", func(t *testing.T) {
		s := newSite(t, 3, fakellm.Config{})
		r := s.instance()
		for i := range 30 {
			do(r, chat(paceline.WithSession(t.Context(), fmt.Sprint(i))))
		}
		want := s.tried()
		for i := range 30 {
			req := chat(t.Context())
			req.Header.Set("X-Claude-Code-Session-Id", fmt.Sprint(i))
			do(r, req)
		}
		assert.Equal(t, want, s.tried())
	})
}

func TestACompressedRequestGetsItsTargetsModel(t *testing.T) {
	var packed bytes.Buffer
	z := gzip.NewWriter(&packed)
	_, _ = io.WriteString(z, prompt)
	require.NoError(t, z.Close())
	for model, want := range map[string]struct{ body, encoding string }{
		"":    {packed.String(), "gzip"},
		"new": {strings.Replace(prompt, "fake-model", "new", 1), ""},
	} {
		r := echo(t, oneTarget(host+"/v1", "fake-model", paceline.Target{URL: "http://a.test", Model: model}))
		req := post(t.Context(), chatURL, packed.String())
		req.Header.Set("Content-Encoding", "gzip")
		got := do(r, req)
		assert.Equal(t, "http://a.test/chat/completions "+want.body, got.body)
		assert.Equal(t, want.encoding, got.header.Get("Content-Encoding"))
	}
}

func TestAWebSocketHandshakeIsRouted(t *testing.T) {
	r := echo(t, oneTarget(host+"/v1", "", paceline.Target{URL: "http://a.test", Base: roundTripFunc(func(req *http.Request) (*http.Response, error) {
		conn := struct{ io.ReadWriteCloser }{}
		return &http.Response{StatusCode: http.StatusSwitchingProtocols, Header: header("Nonce", req.Header.Get("Sec-WebSocket-Key")), Body: conn}, nil
	}), Key: strings.Repeat("k", 30)}))
	req := request(t.Context(), http.MethodGet, host+"/v1/realtime", nil)
	req.Header = header("Upgrade", "websocket", "Sec-WebSocket-Key", "nonce")
	resp, err := r.RoundTrip(req) //nolint:bodyclose // there is no connection behind it
	require.NoError(t, err)
	assert.Equal(t, "nonce", resp.Header.Get("Nonce"))
	assert.Implements(t, (*io.Writer)(nil), resp.Body)
}

func TestAKeyIsHiddenWhereverItIsQuoted(t *testing.T) {
	const word, secret = "lm-studio", "sk-0123456789/0123456789"
	for _, key := range []string{word, secret} {
		stars, half := strings.Repeat("*", len(key)), len(key)/2
		inAnswer := map[string]string{word: word, secret: stars}[key]
		escaped := strings.ReplaceAll(key, "/", `\/`)
		for name, tt := range map[string]struct {
			server http.RoundTripper
			want   string // the end of the body, and any error
		}{
			"late, in two pieces": {streaming([]step{
				{text: contentEvent}, {after: time.Minute, text: `data: {"error":{"message":"` + key[:half]}, {after: time.Second, text: key[half:] + `"}}`},
			}), stars + `"}}<nil>`},
			"far into a refusal": {saying(422, strings.Repeat("x", 70_000)+key+key+key[:half]), stars + stars + key[:half] + "<nil>"},
			"escaped":            {saying(422, escaped), strings.Repeat("*", len(escaped)) + "<nil>"},
			"in a read's error":  {streaming([]step{{text: contentEvent}, {after: time.Second, err: errors.New("lost " + key)}}), "lost " + stars},
			"in an answer":       {saying(200, `{"choices":[{"message":{"content":"`+key+`"}}]}`), inAnswer + `"}}]}<nil>`},
		} {
			virtually(t, name, func(t *testing.T) {
				got := echo(t, oneTarget(host+"/v1", "", paceline.Target{URL: "http://a.test", Key: key, Base: tt.server})).chat()
				text := fmt.Sprintf("%s%v", got.body, got.err)
				assert.Equal(t, tt.want, text[max(0, len(text)-len(tt.want)):])
			})
		}
	}
}

func TestAKeyIsHiddenInTheStatusLine(t *testing.T) {
	r := echo(t, oneTarget(host+"/v1", "", paceline.Target{URL: "http://a.test", Key: "key-of-a", Base: roundTripFunc(func(*http.Request) (*http.Response, error) {
		return &http.Response{StatusCode: http.StatusUnauthorized, Status: "401 Unknown key key-of-a", Body: http.NoBody}, nil
	})}))
	resp, err := r.RoundTrip(chat(t.Context()))
	require.NoError(t, err)
	defer resp.Body.Close()
	assert.Equal(t, "401 Unknown key ********", resp.Status)
}

func TestAnOverloadBehindAnEmptyItemIsRetriedWithoutARoute(t *testing.T) {
	virtually(t, "", func(t *testing.T) {
		const emptyBlock = `data: {"type":"content_block_start","content_block":{"type":"text","text":""}}` + "\n\n"
		r, _ := scripted(t, fakellm.Reply{Header: header("Content-Type", "text/event-stream"), Body: emptyBlock + overloadEvent})
		assert.NotContains(t, r.chat().body, "overloaded")
		assert.Len(t, r.attempts(), 2)
	})
}
