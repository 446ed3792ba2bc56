package e2e_test

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"strings"
	"sync"
	"testing"
	"testing/iotest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/paceline-go/paceline"
	"github.com/paceline-go/paceline/coordinator"
	"github.com/paceline-go/paceline/internal/rig/fakellm"
	"github.com/paceline-go/paceline/resolver"
)

func respond(status int, body string, pairs ...string) (*http.Response, error) {
	return &http.Response{StatusCode: status, Header: header(pairs...), ContentLength: -1, Body: io.NopCloser(iotest.OneByteReader(strings.NewReader(body)))}, nil
}

// echo returns a rig for some routes, whose base answers with what it was sent.
func echo(t *testing.T, routes ...paceline.Route) *rig {
	t.Helper()
	r := newRig(t, roundTripFunc(func(req *http.Request) (*http.Response, error) {
		body, err := io.ReadAll(req.Body)
		assert.NoError(t, err)
		assert.Contains(t, []int64{0, int64(len(body))}, req.ContentLength)
		return &http.Response{StatusCode: http.StatusOK, Header: req.Header, Body: io.NopCloser(strings.NewReader(req.URL.String() + " " + string(body)))}, nil
	}), resolver.Config{})
	r.Routes = routes
	return r
}

func oneTarget(url, model string, target paceline.Target) paceline.Route {
	return paceline.Route{URL: url, Model: model, Targets: []paceline.Target{target}}
}

func TestWhichRouteTakesARequest(t *testing.T) {
	r := echo(t,
		oneTarget(host+"/v1/", "", paceline.Target{URL: "http://any.test/api?api-version=2"}),
		oneTarget(host+"/v1", "Fake-Model", paceline.Target{URL: "http://model.test"}),
		oneTarget(host+"/v1/beta", "other", paceline.Target{URL: "http://beta.test/"}),
	)
	for _, tt := range []struct{ url, model, want string }{
		{"HTTP://LLM.test:80/v1/responses", "fake-model", "http://model.test/responses"},
		{host + "/v1/responses?alt=sse&api-version=1&key=k", "other", "http://any.test/api/responses?api-version=2&alt=sse"},
		{host + "/v1/a%2Fb", "other", "http://any.test/api/a%2Fb?api-version=2"},
		{host + "/v1/beta/responses", "other", "http://beta.test/responses"},
		{host + "/v10/responses", "other", ""},
		{"https://llm.test/v1/responses", "other", ""},
		{host + ":81/v1/responses", "other", ""},
		{host + "/v1/responses?X-Amz-Signature=1", "other", ""},
	} {
		body := fmt.Sprintf(`{"model":%q}`, tt.model)
		assert.Equal(t, cmp.Or(tt.want, tt.url)+" "+body, do(r, post(t.Context(), tt.url, body)).body)
	}
	for _, path := range []string{"/../admin", "/%2e%2E/admin", "/a/..;/b", `/a\..\..\b`} {
		assert.ErrorContains(t, do(r, post(t.Context(), host+"/v1"+path, prompt)).err, `".."`, path)
	}
}

func TestEachProviderGetsItsKeyInItsOwnForm(t *testing.T) {
	for _, tt := range []struct{ url, path, key, want string }{
		{"https://api.openai.com/v1", "/responses", "k", "Authorization: Bearer k"},
		{"https://east.openai.azure.com/openai/v1", "/responses", " k\n", "Api-Key: k"},
		{"https://east.openai.azure.com/openai/v1", "/responses", "eyJ.token", "Authorization: Bearer eyJ.token"},
		{"https://east.services.ai.azure.com/anthropic/v1", "/messages", "k", "X-Api-Key: k"},
		{"https://api.anthropic.com/v1", "/messages", "k", "X-Api-Key: k"},
		{"https://generativelanguage.googleapis.com/v1", "/models/m:generateContent", "k", "X-Goog-Api-Key: k"},
		{"https://generativelanguage.googleapis.com/v1beta/openai", "/chat/completions", "k", "Authorization: Bearer k"},
		{"https://gateway.test/v1", "/messages", "k", "X-Api-Key: k"},
		{"https://gateway.test/v1", "/models/m:generateContent", "k", "X-Goog-Api-Key: k"},
		{"https://gateway.test/v1", "/chat/completions", "", ""},
	} {
		r := echo(t, oneTarget(host+"/v1", "", paceline.Target{URL: tt.url, Key: tt.key}))
		r.DisableIdempotencyKey = true
		req := post(t.Context(), host+"/v1"+tt.path, prompt)
		req.Header = header("Authorization", "Bearer mine", "Anthropic-Beta", "kept")
		var got strings.Builder
		require.NoError(t, do(r, req).header.Write(&got))
		assert.Equal(t, strings.TrimSpace("Anthropic-Beta: kept\r\n"+tt.want), strings.TrimSpace(got.String()), tt.url)
	}
}

func TestOnlyTheModelIsReplaced(t *testing.T) {
	r := echo(t, oneTarget(host, "", paceline.Target{URL: "http://a.test", Model: "new"}))
	const form = "--b\r\nContent-Disposition: form-data; name=\"model\"\r\n\r\nOLD\r\n--b--\r\n"
	for _, tt := range []struct{ path, body string }{
		{"/v1/responses", "{ \"input\":[{\"model\":\"x\"},\"\\\"model\\\":\\\"x\\\\\"],\n\"model\" :\t\"OLD\", \"n\":1.50 }"},
		{"/v1/responses", `{"model":"OLD","input":"` + strings.Repeat("long ", 50_000) + `"}`},
		{"/v1/audio/transcriptions", form},
		{"/v1/models/OLD:generateContent", `{"contents":[]}`},
		{"/openai/deployments/OLD/chat/completions", `{"model":"OLD"}`},
		{"/v1/fine_tuning/jobs", `{"model":"a setting"}`},
	} {
		sent := strings.ReplaceAll(tt.body, "OLD", "the-old-one")
		for _, body := range []io.Reader{strings.NewReader(sent), iotest.HalfReader(strings.NewReader(sent))} {
			got := do(r, request(t.Context(), http.MethodPost, host+tt.path, body))
			assert.Equal(t, strings.ReplaceAll("http://a.test"+tt.path+" "+tt.body, "OLD", "new"), got.body)
		}
	}
	for _, pool := range r.status().Pools {
		assert.Contains(t, []string{"new", ""}, pool.Model)
	}
	r.MaxBuffer = 10
	assert.ErrorContains(t, r.chat().err, "MaxBuffer")
}

func TestNoKeyGoesAstray(t *testing.T) {
	virtually(t, "", func(t *testing.T) {
		s := newSite(t, 3, fakellm.Config{Latency: latency})
		var mu sync.Mutex
		dice, seen := rand.New(rand.NewPCG(1, 2)), new(strings.Builder)
		r := newRig(t, roundTripFunc(func(req *http.Request) (*http.Response, error) {
			key, all := "key-of-"+req.URL.Host[:1], fmt.Sprint(req.URL, req.Host, req.Header)
			assert.NotContains(t, strings.Replace(all, key, "", 1), "key-of-")
			assert.Contains(t, all, "X-Request-Id")
			req.Header.Set("X-Left-Behind", key)
			mu.Lock()
			roll := dice.IntN(20)
			mu.Unlock()
			switch {
			case roll == 0:
				return nil, errors.New("cannot send " + key)
			case roll < 6:
				return respond([]int{400, 401, 429, 500, 503}[roll-1], `{"error":{"message":"`+key+`"}}`, "X-Echo", key)
			}
			return s.RoundTrip(req)
		}), s.config)
		r.Routes = []paceline.Route{s.route}
		together(20, func(int) {
			for range 150 {
				const mine = "key-of-the-caller"
				req := post(t.Context(), "http://me:"+mine+"@llm.test/v1/chat/completions?key="+mine, prompt)
				req.Header = header("Authorization", "Bearer "+mine, "Cookie", "key-of-1", "OpenAI-Organization", "key-of-2", "OpenAI-Project", "key-of-3",
					"X-Goog-User-Project", "key-of-4", "Helicone-Auth", "key-of-5", "X-Copy", mine, "X-Request-Id", "1")
				req.Header["x-api-key"] = []string{"key-of-6"}
				got := do(r, req)
				mu.Lock()
				fmt.Fprintln(seen, got.header, got.body, got.err)
				mu.Unlock()
			}
		})
		assert.Contains(t, seen.String(), "********")
		encoded, err := json.Marshal(s.route)
		require.NoError(t, err)
		fmt.Fprintf(seen, "%v %+v %#v %d %+v %s %s %+v", s.route, s.route, s.route, s.route.Targets, r.Transport, encoded, r.logged(), r.status())
		assert.Zero(t, strings.Count(seen.String(), "key-of-"))
		assert.Zero(t, r.held())
	})
}

func TestARedirectCarriesNoKeyElsewhere(t *testing.T) {
	var sent []string
	r := newRig(t, roundTripFunc(func(req *http.Request) (*http.Response, error) {
		sent = append(sent, fmt.Sprint(req.URL, " ", req.Header["Authorization"], req.Header["X-Api-Key"]))
		next := map[string]string{"/api/start": "moved", "/api/moved": "http://other.test/1", "/1": "/2"}[req.URL.Path]
		if next == "" {
			return respond(http.StatusOK, answer)
		}
		return respond(http.StatusTemporaryRedirect, "", "Location", next)
	}), resolver.Config{})
	r.Routes = []paceline.Route{oneTarget(host+"/v1", "", paceline.Target{URL: "http://a.test/api", Key: "a's"})}
	req := post(t.Context(), host+"/v1/start", prompt)
	req.Header.Set("X-Api-Key", "mine")
	resp, err := (&http.Client{Transport: r}).Do(req)
	require.NoError(t, err)
	defer resp.Body.Close()
	assert.Equal(t, []string{
		"http://a.test/api/start [Bearer a's] []", "http://a.test/api/moved [Bearer a's] []", "http://other.test/1 [] []", "http://other.test/2 [] []",
	}, sent)
}

func TestARequestGoesToTheTargetThatMadeItsObject(t *testing.T) {
	const stream = "event: response.created\ndata: {\"type\":\"response.created\",\"response\":{\"id\":\"ID\"}}\n\n" + contentEvent
	for _, tt := range []struct{ makes, answer, path, body string }{
		{"/responses", `{"output":[{"id":"msg_1"}],"id":"ID"}`, "/responses", `{"model":"m","previous_response_id":"ID"}`},
		{"/responses", stream, "/responses/ID/cancel", `{}`},
		{"/conversations", `{"id":"ID"}`, "/responses", `{"model":"m","conversation":{"id":"ID"}}`},
		{"/files", `{"id":"ID"}`, "/chat/completions", `{"model":"m","messages":[{"content":[{"file":{"file_id":"ID"}}]}]}`},
		{"/files", `{"id":"ID"}`, "/batches", `{"input_file_id":"ID"}`},
		{"/batches", `{"id":"batch","output_file_id":"ID"}`, "/files/ID/content", ``},
		{"/cachedContents", `{"name":"cachedContents/ID"}`, "/models/m:generateContent", `{"cachedContent":"cachedContents/ID"}`},
	} {
		virtually(t, tt.path, func(t *testing.T) {
			s := newSite(t, 3, fakellm.Config{})
			with := func(text, id string) string { return strings.ReplaceAll(text, "ID", "resp_"+id) }
			instance := func() *rig {
				r := newRig(t, roundTripFunc(func(req *http.Request) (*http.Response, error) {
					return respond(http.StatusOK, with(tt.answer, req.URL.Host[:1]))
				}), s.config)
				r.Routes = []paceline.Route{s.route}
				return r
			}
			maker, user := instance(), instance()
			for range 3 {
				require.NoError(t, do(maker, post(t.Context(), host+"/v1"+tt.makes, prompt)).err)
			}
			use := func(id string) (string, error) {
				resp, err := user.RoundTrip(post(paceline.WithSession(t.Context(), "s"), host+"/v1"+with(tt.path, id), with(tt.body, id)))
				if err != nil {
					return "", err
				}
				return paceline.TargetOf(resp), resp.Body.Close()
			}
			for _, id := range []string{"c", "a", "b", "b"} {
				target, err := use(id)
				assert.NoError(t, err)
				assert.Equal(t, id, target)
			}
			_, err := use("unknown")
			assert.ErrorIs(t, err, paceline.ErrUnknownOrigin)
			assert.ErrorContains(t, err, "resp_unknown")
		})
	}
}

func TestTheLimitsOfOrigins(t *testing.T) {
	virtually(t, "", func(t *testing.T) {
		s := newSite(t, 2, fakellm.Config{})
		s.route.Model = "m"
		s.config.Coordinator = coordinator.Config{Store: s.config.Coordinator.Store, HeartbeatInterval: time.Hour, HeartbeatTimeout: 2 * time.Hour}
		s.providers[0].Script(fakellm.Reply{Body: `{"id":"resp_a"}`})
		s.providers[1].Script(fakellm.Reply{Body: `{"id":"resp_b"}`}, fakellm.Reply{Body: "{}"})
		r := s.instance()
		ask := func(more string) result {
			return do(r, post(t.Context(), host+"/v1/responses", `{"model":"m"`+more+`}`))
		}
		ask("")
		ask(`,"metadata":{"file_id":"the user's own"}`)
		do(r, request(t.Context(), http.MethodGet, host+"/v1/responses/resp_b", nil))
		assert.Equal(t, "abb", s.tried(), "a request with no model finds the route of a model")
		assert.ErrorIs(t, ask(`,"previous_response_id":"resp_a","conversation":"resp_b"`).err, paceline.ErrUnknownOrigin)

		s.providers[1].SetOutage(500)
		time.Sleep(29 * 24 * time.Hour)
		assert.Equal(t, 500, ask(`,"previous_response_id":"resp_b"`).status)
		assert.Equal(t, "bbbb", s.tried())
		time.Sleep(2 * 24 * time.Hour)
		assert.ErrorIs(t, ask(`,"previous_response_id":"resp_b"`).err, paceline.ErrUnknownOrigin)
	})
}

func TestABadRouteSaysWhatIsWrong(t *testing.T) {
	good := paceline.Target{Name: "a", URL: "http://a.test"}
	with := func(targets ...paceline.Target) paceline.Route { return paceline.Route{URL: host, Targets: targets} }
	for want, route := range map[string]paceline.Route{
		"http://llm.test has no targets":         with(),
		"bad URL":                                oneTarget("llm.test/v1", "", good),
		"an earlier route has the same URL":      oneTarget("http://first.test/", "", good),
		"target 2: bad URL":                      with(good, paceline.Target{URL: "https://me:SECRET@b.test"}),
		`two targets have the name "a"`:          with(good, good),
		`two targets have the name "b.test"`:     with(paceline.Target{URL: "http://b.test/1"}, paceline.Target{URL: "http://b.test/2"}),
		`target "b.test": the URL's query holds`: with(paceline.Target{URL: "http://b.test?key=SECRET"}),
		`target "b.test": the key has a space`:   with(paceline.Target{URL: "http://b.test", Key: "Bearer SECRET"}),
		`target "b.test": the model is`:          with(paceline.Target{URL: "http://b.test", Model: `m"`}),
		`target "b.test": the rank is -1`:        with(paceline.Target{URL: "http://b.test", Rank: -1}),
	} {
		err := echo(t, oneTarget("http://first.test", "", good), route).chat().err
		require.ErrorContains(t, err, "paceline: Routes[1]: "+want)
		assert.NotContains(t, fmt.Sprint(err, route), "SECRET")
	}
}
