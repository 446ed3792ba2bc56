//go:build unix

package main

import (
	"bytes"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/klauspost/compress/zstd"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/paceline-go/paceline"
	"github.com/paceline-go/paceline/internal/rig/spendtest"
	"github.com/paceline-go/paceline/internal/spend"
	"github.com/paceline-go/paceline/resolver"
)

// spender uses OpenAI's SDK as most programs do, until it is refused. It would fail on a chunk
// without choices.
const spender = `
import OpenAI from "openai";
const client = new OpenAI();
try {
  for (;;) {
    const stream = await client.chat.completions.create({ model: "m", stream: true, messages: [{ role: "user", content: "Hello" }] });
    for await (const chunk of stream) chunk.choices[0].delta;
    let job = await client.responses.create({ model: "m", background: true, input: "Hello" });
    while (job.status !== "completed") job = await client.responses.retrieve(job.id);
  }
} catch (error) {
  console.log("stopped by", error.status ?? error);
}`

func newReasoner() *spendtest.Provider {
	return &spendtest.Provider{Answer: func(int) int { return 12_000 }, Reasoning: 0.9, Speed: 1e6}
}

func TestARunOfTheNodeSDKKeepsToItsBudget(t *testing.T) {
	needNode(t)
	useDirectory(t)
	provider := newReasoner()
	server := httptest.NewServer(provider)
	defer server.Close()
	useUpstream(t, server.URL)
	t.Setenv("OPENAI_API_KEY", "a-key")
	t.Setenv("PI_PROVIDER_LIMITS_FILE", fileWith(t, `{"hosts": {"`+server.Listener.Addr().String()+`": "openai"}}`))
	output(t, "prices", "import", fileWith(t, `{"openai": {"models": {"m": {"cost": {"input": 2, "output": 10}}}}}`))

	p := newProgram(t, "run", "--budget", "5", "--", "node", "--input-type=module", "--eval", spender)
	p.Dir = "testdata/node"
	require.NoError(t, p.Start())
	require.Equal(t, exitOK, p.exitCode(), &p.stderr)
	bill := provider.Bill()
	t.Logf("billed $%.2f for %d calls; %s", bill.Dollars, bill.Calls, &p.stderr)
	assert.Contains(t, p.stdout.String(), "stopped by 402")
	assert.InDelta(t, 5, bill.Dollars, bill.Dearest)
	assert.Contains(t, p.stderr.String(), spend.FormatDollars(bill.Dollars))
}

func TestTheCommandReadsZstd(t *testing.T) {
	useDirectory(t)
	path, body := spendtest.Chat.Request(true)
	var packed bytes.Buffer
	z, err := zstd.NewWriter(&packed)
	require.NoError(t, err)
	_, err = io.Copy(z, strings.NewReader(body))
	require.NoError(t, err)
	require.NoError(t, z.Close())

	r, budget := join(t, "codex"), resolver.Budget{Name: "job", Tokens: 1e6}
	req, err := http.NewRequestWithContext(paceline.WithBudget(t.Context(), budget), http.MethodPost, "http://llm.test"+path, &packed)
	require.NoError(t, err)
	req.Header.Set("Content-Encoding", "zstd")
	resp, err := (&paceline.Transport{Base: newReasoner(), Resolver: r}).RoundTrip(req)
	require.NoError(t, err)
	defer resp.Body.Close()
	_, err = io.Copy(io.Discard, resp.Body)
	require.NoError(t, err)
	got := spendtest.Tokens(t, r, budget)
	assert.InDelta(t, 13_000, got[0], 50)
	assert.Zero(t, got[1], "the stream was asked for its usage")
}
