package main

import (
	"cmp"
	"context"
	"fmt"
	"math"
	"net/http"

	"github.com/paceline-go/paceline/cmd/paceline/internal/batch"
	"github.com/paceline-go/paceline/cmd/paceline/internal/screen"
	"github.com/paceline-go/paceline/internal/dialect"
	"github.com/paceline-go/paceline/internal/plain"
	"github.com/paceline-go/paceline/internal/route"
	"github.com/paceline-go/paceline/internal/spend"
)

// An estimate is what some requests may use. The least is their input alone.
type estimate struct {
	calls, input, output int
	least, most          int64 // money, of the calls that have a price
	unpriced, uncapped   int   // calls
}

func (e *estimate) add(other estimate) {
	e.calls += other.calls
	e.input += other.input
	e.output += other.output
	e.least += other.least
	e.most += other.most
	e.unpriced += other.unpriced
	e.uncapped += other.uncapped
}

func (e *estimate) row(name string) []string {
	least, most := dollars(spend.Dollars(e.least)), dollars(spend.Dollars(e.most))
	cost := least + " to " + most
	switch {
	case e.unpriced == e.calls:
		cost = "no price"
	case e.unpriced > 0:
		cost += ", and more"
	case least == most:
		cost = most
	}
	return []string{name, screen.Number(e.calls), screen.Number(e.input), screen.Number(e.output), cost}
}

// dryRun shows what a run would send. It needs no key, and writes no file.
func (j *batchJob) dryRun(ctx context.Context, c console, output string) error {
	if _, err := j.in.Resume(ctx, output); err != nil {
		return err
	}
	requests, answered := j.in.Counts()
	if answered > 0 || requests == 0 {
		fmt.Fprintf(c, "%s answers %s of %s.\n", plain.Text(output), screen.Number(answered), screen.Count(requests, "request"))
	}
	if answered == requests {
		return nil
	}

	var total estimate
	rows := [][]string{{"MODEL", "CALLS", "INPUT TOKENS", "MOST OUTPUT", "COST"}}
	for _, g := range j.in.Groups {
		if g.Pending() == 0 {
			continue
		}
		e, err := j.estimateGroup(ctx, g)
		if err != nil {
			return err
		}
		fmt.Fprintf(c, "Would send %s\n", j.describe(g))
		total.add(e)
		rows = append(rows, e.row(groupName(g)))
	}
	if len(rows) > 2 {
		rows = append(rows, total.row("in all"))
	}
	fmt.Fprintln(c)
	c.Print(c.Table("lrrrl", rows)...)
	fmt.Fprintln(c, "\nInput is estimated from its length. Cost ranges from no output to the most.")
	if total.uncapped > 0 {
		fmt.Fprintf(c, "With no max_tokens in %s, the output is a guess and may be more.\n", screen.Count(total.uncapped, "request"))
	}
	if total.unpriced > 0 {
		fmt.Fprintln(c, `For prices, run "paceline prices import". A gateway needs its provider named`)
		fmt.Fprintln(c, `under "hosts" in the limits file.`)
	}
	return nil
}

func (j *batchJob) estimateGroup(ctx context.Context, g *batch.Group) (sum estimate, _ error) {
	endpoint := j.endpoints[g.Vendor]
	for line, err := range j.in.Pending(g) {
		if err != nil {
			return sum, err
		}
		req, err := endpoint.NewRequest(ctx, line.Request)
		if err := cmp.Or(err, ctx.Err()); err != nil {
			return sum, err
		}
		body := &dialect.Body{Bytes: []byte(line.Body)}
		if r := j.engine.Policy.Routes.Under(req.URL).For(line.Model); r != nil {
			sum.add(j.estimateRouted(req, body, r))
		} else {
			sum.add(j.estimateCall(req, body, ""))
		}
	}
	return sum, nil
}

// estimateRouted ranges from the cheapest of a route's targets to the dearest.
func (j *batchJob) estimateRouted(req *http.Request, body *dialect.Body, r *route.Route) (widest estimate) {
	rest, _ := r.Rest(req.URL) // it fails only for a "..", which no line has
	least := int64(math.MaxInt64)
	for _, target := range r.Targets {
		req.URL = target.Join(req.Method, rest)
		e := j.estimateCall(req, body, target.Model)
		if e.unpriced > 0 {
			return e
		}
		least = min(least, e.least)
		if e.most >= widest.most {
			widest = e
		}
	}
	widest.least = least
	return widest
}

// estimateCall prices one request. A model that is not empty replaces the body's.
func (j *batchJob) estimateCall(req *http.Request, body *dialect.Body, model string) estimate {
	about := body.Identify(req, model, j.engine.Policy.Identify)
	call := spend.CallOf(&about)
	least, most, priced := j.engine.Spend.Range(&call)
	e := estimate{
		calls: 1, input: int(least.Tokens), output: int(most.Tokens - least.Tokens),
		least: least.Money, most: most.Money,
	}
	if !priced && about.Billed() {
		e.unpriced = 1
	}
	if e.output > 0 && about.Estimate.MaxOutput == 0 {
		e.uncapped = 1
	}
	return e
}
