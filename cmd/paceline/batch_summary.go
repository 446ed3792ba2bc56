package main

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/paceline-go/paceline/cmd/paceline/internal/batch"
	"github.com/paceline-go/paceline/cmd/paceline/internal/screen"
	"github.com/paceline-go/paceline/internal/plain"
)

// announce says what the output held, and what goes where.
func (j *batchJob) announce(out *batch.Output) {
	name := plain.Text(out.Path)
	if requests, answered := j.in.Counts(); 0 < answered && answered < requests {
		fmt.Fprintf(j.view, "Resuming: %s answers %s of %s.\n", name, screen.Number(answered), screen.Count(requests, "request"))
	}
	if n := out.Earlier.Outdated(); n > 0 {
		fmt.Fprintf(j.view, "Moved %s to %s, since the input has changed.\n", screen.Count(n, "result"), plain.Text(out.OutdatedPath))
	}
	if n := out.Earlier.Unrelated; n > 0 {
		fmt.Fprintf(j.view, "Keeping %s in %s that the input has no id for.\n", screen.Count(n, "result"), name)
	}
	for _, g := range j.in.Groups {
		if g.Pending() > 0 {
			fmt.Fprintln(j.view, "Sending", j.describe(g))
		}
	}
}

// describe says where a group's requests go. It leaves out all of the base URL but its host,
// since the rest may hold a secret.
func (j *batchJob) describe(g *batch.Group) string {
	places := []string{j.endpoints[g.Vendor].URL.Host}
	if r := j.routeOf(g); r != nil {
		places = nil
		for _, target := range r.Targets {
			places = append(places, target.Name)
		}
	}
	api := g.Path[strings.LastIndexByte(g.Path, ':')+1:] // Gemini's has the model in it
	return fmt.Sprintf("%s for %s to %s (%s)", screen.Count(g.Pending(), "request"), groupName(g), plain.Text(strings.Join(places, ", ")), api)
}

// groupName returns a name that is safe to print.
func groupName(g *batch.Group) string {
	return screen.Clip(plain.Text(cmp.Or(g.Model, "any model")), 60)
}

// conclude sums up a run. Its error says why any request has no answer, and how to go on.
func (j *batchJob) conclude(c console, out *batch.Output, s batch.Status, took time.Duration, fileErr error) error {
	requests, earlier := j.in.Counts()
	fmt.Fprintf(c, "%s answers %s of %s.\n", plain.Text(out.Path), screen.Number(earlier+s.Answered), screen.Count(requests, "request"))
	if earlier < requests {
		fmt.Fprintf(c, "This run: %s in %s, %v.\n", screen.Count(s.Answered, "answer"), roughly(took), j.view.used())
	}
	if s.Failed > 0 {
		fmt.Fprintf(c, "\n%s failed; the errors are in %s.\n", screen.Count(s.Failed, "request"), plain.Text(out.FailedPath))
		rows := [][]string{{"FAILED", "FIRST LINE", "CAUSE"}}
		for _, f := range s.Failures {
			rows = append(rows, []string{screen.Number(f.Count), fmt.Sprint(f.FirstLine), plain.Text(f.Cause)})
		}
		c.Print(c.Table("rrl", rows)...)
	}

	errs := []error{fileErr}
	var said []string // several models may stop for one key or budget
	for _, stop := range s.Stops {
		if advice := j.adviceOn(stop); !slices.Contains(said, advice) {
			said = append(said, advice)
			errs = append(errs, fmt.Errorf("%s stopped: %s\n%s", groupName(stop.Group), plain.Text(stop.Cause), advice))
		}
	}
	if left := requests - earlier - s.Answered - s.Failed; left > 0 {
		errs = append(errs, fmt.Errorf("%s left; run the same command to go on", screen.Count(left, "request")))
	} else if s.Failed > 0 {
		errs = append(errs, fmt.Errorf("run the same command to try the %s again", screen.Count(s.Failed, "failed request")))
	}
	return errors.Join(errs...)
}

// adviceOn says what to do about a stop.
func (j *batchJob) adviceOn(stop batch.Stop) string {
	g := stop.Group
	ends := ""
	if left := time.Until(stop.Until); left > 0 {
		ends = fmt.Sprintf("it ends in %s, at %s", roughly(left), stop.Until.Format("15:04 MST on 2 January"))
	}
	switch {
	case stop.Reason == batch.KeyRejected && j.routeOf(g) != nil:
		return "the keys of its route were rejected; check the variables that the limits file names"
	case stop.Reason == batch.KeyRejected:
		key, _ := headersOf[g.Vendor].key()
		return "the provider wants a valid key; put one in " + key.variable
	case stop.Reason == batch.BudgetSpent && j.options.dollars > 0 && len(j.engine.Policy.Budgets) == 0:
		return "--budget is for one run, so the next may spend as much again"
	case stop.Reason == batch.BudgetSpent:
		return "raise the budget, or wait until it renews"
	case stop.Reason == batch.NoPrice:
		return "a budget in dollars needs each model's price"
	case stop.Reason == batch.Misdirected:
		return fmt.Sprintf("check the model's name, the key's access to it, and %s", sdkOf(g.Vendor).variable)
	case ends != "":
		return ends + "; a longer --wait would sit that out"
	case stop.Reason == batch.QuotaSpent:
		return "add credit or raise the limit at the provider, or wait until it renews"
	default:
		return fmt.Sprintf("there was no answer for %s; --wait sets that time", roughly(j.options.wait))
	}
}
