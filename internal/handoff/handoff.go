// Package handoff lets a Transport leave a request to "paceline run", which admits all that
// it is sent. Admitted by both, a call would take two slots, and the calls that held their
// first would wait for one another.
//
// The two may be of different releases, so the path and the header are a fixed format.
package handoff

import (
	"cmp"
	"context"
	"encoding/json"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/paceline-go/paceline/internal/engine"
	"github.com/paceline-go/paceline/internal/labels"
	"github.com/paceline-go/paceline/internal/spend"
)

// A run's URLs have this host, and paths that start with this prefix.
const (
	Host   = "127.0.0.1"
	Prefix = "/paceline/run/"
)

const header = "Paceline-Labels"

// IsRun reports whether a URL is served by a run.
func IsRun(u *url.URL) bool {
	return u != nil && strings.HasPrefix(u.Path, Prefix) && u.Hostname() == Host
}

// headerLabels are the value of the header, as JSON.
type headerLabels struct {
	Priority  int      `json:"priority,omitzero"`
	Operation int      `json:"operation,omitzero"`
	Pool      string   `json:"pool,omitzero"`
	Session   string   `json:"session,omitzero"`
	Once      bool     `json:"once,omitzero"`
	Tenant    string   `json:"tenant,omitzero"`
	Budgets   []budget `json:"budgets,omitzero"`
	Permit    bool     `json:"permit,omitzero"`

	Rates        []rate        `json:"rates,omitzero"`
	QueueTimeout time.Duration `json:"queueTimeout,omitzero"` // in nanoseconds
}

type rate struct {
	Name  string `json:"name"`
	RPM   int    `json:"rpm,omitzero"`
	TPM   int    `json:"tpm,omitzero"`
	Burst int    `json:"burst,omitzero"`
}

type budget struct {
	Name    string       `json:"name"`
	Money   int64        `json:"money,omitzero"`
	Tokens  int64        `json:"tokens,omitzero"`
	Per     spend.Period `json:"per,omitzero"`
	Private bool         `json:"private,omitzero"`
}

// Send returns a copy of a request with its context's labels, and the budgets of the whole
// process, in a header. It fails if a label is not valid.
func Send(req *http.Request, process []spend.Budget) (*http.Request, error) {
	in := labels.From(req.Context())
	if err := in.Fill(new(engine.Request)); err != nil {
		return nil, err
	}
	out := headerLabels{
		Priority: in.Priority, Operation: in.Operation, Pool: in.Pool, Session: in.Session, Once: in.Once, Tenant: in.Tenant,
		Permit: engine.HasPermit(req.Context()), QueueTimeout: in.QueueTimeout,
	}
	for _, r := range in.Rates {
		out.Rates = append(out.Rates, rate{r.Name, r.RPM, r.TPM, r.Burst})
	}
	for _, b := range spend.Nest(process, in.Budgets...) {
		out.Budgets = append(out.Budgets, budget{b.Name, b.Cap.Money, b.Cap.Tokens, b.Per, b.Private})
	}
	text, err := json.Marshal(out)
	if err != nil {
		return nil, err
	}
	req = req.Clone(req.Context())
	if req.Header == nil {
		req.Header = make(http.Header, 1)
	}
	req.Header.Set(header, url.QueryEscape(string(text))) // a label may be any text
	return req, nil
}

// Receive returns a context with the labels that [Send] put in a header, over those of ctx.
// It also reports whether the sender holds a permit for the call.
func Receive(ctx context.Context, h http.Header) (_ context.Context, permit bool, _ error) {
	if h.Get(header) == "" {
		return ctx, false, nil
	}
	text, err := url.QueryUnescape(h.Get(header))
	if err != nil {
		return ctx, false, err
	}
	var in headerLabels
	if err := json.Unmarshal([]byte(text), &in); err != nil {
		return ctx, false, err
	}
	budgets := make([]spend.Budget, 0, len(in.Budgets))
	for _, b := range in.Budgets {
		checked, err := spend.NewBudget(b.Name, spend.Dollars(b.Money), b.Tokens, b.Per)
		if err != nil {
			return ctx, false, err
		}
		checked.Private = b.Private
		budgets = append(budgets, checked)
	}
	rates := make([]engine.Rate, len(in.Rates))
	for i, r := range in.Rates {
		if rates[i], err = engine.NewRate(r.Name, r.RPM, r.TPM, r.Burst); err != nil {
			return ctx, false, err
		}
	}
	return labels.With(ctx, func(l *labels.Labels) {
		l.Priority = cmp.Or(in.Priority, l.Priority)
		l.Session = cmp.Or(in.Session, l.Session)
		l.Tenant = cmp.Or(in.Tenant, l.Tenant)
		l.Operation, l.Pool, l.Once = in.Operation, in.Pool, in.Once
		l.Budgets = spend.Nest(l.Budgets, budgets...)
		l.Rates, l.QueueTimeout = engine.NestRates(l.Rates, rates...), in.QueueTimeout
	}), in.Permit, nil
}
