package spend

import (
	"cmp"
	"context"
	"encoding/json"
	"slices"
	"sync"
	"time"

	"github.com/paceline-go/paceline/internal/dialect"
	"github.com/paceline-go/paceline/internal/store"
)

// A job is a call that the provider goes on with after its reply. It is kept as a note in the
// store, in JSON, until a poll from any instance finds it over. Taking the note is what
// settles it once. Whatever fails on the way leaves the job counted at its reservation.
type job struct {
	Provider  string           `json:"provider"`
	Model     string           `json:"model"`
	Tier      string           `json:"tier,omitempty"`
	Input     int              `json:"input"` // as estimated from the request
	MaxOutput int              `json:"maxOutput,omitempty"`
	Chain     dialect.ObjectID `json:"chain,omitempty"`

	Money   int64       `json:"money,omitempty"` // these two are its reservation
	Tokens  int64       `json:"tokens,omitempty"`
	Budgets []jobBudget `json:"budgets,omitempty"`
}

// A jobBudget is a budget in the period in which a job began.
type jobBudget struct {
	Name   string `json:"name"`
	Period string `json:"period"`
}

// A Settlement is the cost of a job that a poll has found to be over.
type Settlement struct {
	Charge
	Provider, Model string
	Budget          string // the innermost that is shared
}

// startJob moves a call's reservation, which may be nil, to its budgets' lease for jobs. It waits
// briefly for the store, since the caller may be about to exit, or to hand the id to another process.
func (t *Tracker) startJob(c *Call, r *Reservation, id dialect.ObjectID) {
	shared := job{Provider: c.Provider, Model: c.Model, Tier: c.Tier, Input: c.input(), MaxOutput: c.Estimate.MaxOutput, Chain: c.Chain}
	notes := map[*client]job{&t.shared: shared} // without a budget, it still counts in the usage
	if r != nil {
		held := r.quote.maxCost
		t.settle(r, spending{jobs: store.JobsUpdate{Started: held}})
		for _, part := range r.parts {
			j := shared
			j.Money, j.Tokens = held.Money, held.Tokens
			for _, l := range part.limits {
				j.Budgets = append(j.Budgets, jobBudget{l.name, l.record.Period()})
			}
			notes[part.client] = j
		}
	}
	t.jobs.add(id, func(task *jobTask) { task.notes, task.streamed = notes, c.Stream })
	t.jobs.runs.flushWithin(budgetFlushTimeout)
}

// Polled takes what a request for an earlier response has shown. If that is a job which is
// still running, its budgets' calls go on waiting for it. If it is over, the job is settled,
// and the one instance that does so has settled called, on another goroutine.
func (t *Tracker) Polled(id dialect.ObjectID, o Outcome, settled func(Settlement)) {
	if o.Bill.Job == dialect.JobRunning {
		t.jobs.add(id, func(task *jobTask) { task.running = true })
		return
	}
	t.jobs.add(id, func(task *jobTask) { task.end = cmp.Or(task.end, &jobEnd{o, settled}) })
	t.jobs.runs.flushWithin(budgetFlushTimeout)
}

// runJobTasks writes the budgets first, so that no instance can settle a job whose
// reservation has not yet moved. It writes them again for what the tasks have settled.
// Each task has a timeout of its own, since there may be thousands.
func (t *Tracker) runJobTasks(context.Context) {
	tasks := t.jobs.takeAll()
	if len(tasks) == 0 {
		return
	}
	t.jobs.runs.timed(t.flushBudgets)
	var running sync.WaitGroup
	turns := make(chan struct{}, jobTasksAtOnce)
	for id, task := range tasks {
		turns <- struct{}{}
		running.Go(func() {
			t.jobs.runs.timed(func(ctx context.Context) { t.runJobTask(ctx, id, task) })
			<-turns
		})
	}
	running.Wait()
	t.jobs.runs.timed(t.flushBudgets)
}

func (t *Tracker) runJobTask(ctx context.Context, id dialect.ObjectID, task *jobTask) {
	for c, j := range task.notes {
		text, _ := json.Marshal(j) // it has no field that can fail
		t.logJobError(c.store.PutNote(ctx, store.NoteKey(id), text))
	}
	end := task.end
	if task.streamed {
		end = cmp.Or(end, t.jobs.takeEarlyEnd(id))
	}
	switch {
	case end != nil:
		if jobs := t.readJob(ctx, id, true); len(jobs) > 0 {
			end.settled(t.settleJob(jobs, &end.outcome))
		} else {
			t.jobs.keepEarlyEnd(id, end)
		}
	case task.running:
		for c, j := range t.readJob(ctx, id, false) {
			c.addToPast(j.Budgets, spending{jobs: store.JobsUpdate{Polled: true}})
		}
	}
}

// readJob returns the notes of a job, by the client in whose store each is.
func (t *Tracker) readJob(ctx context.Context, id dialect.ObjectID, take bool) map[*client]job {
	jobs := make(map[*client]job)
	for _, c := range t.clients() {
		text, err := c.store.Note(ctx, store.NoteKey(id), take)
		t.logJobError(err)
		var j job
		if json.Unmarshal(text, &j) == nil && j.valid() {
			jobs[c] = j
		}
	}
	return jobs
}

func (j *job) valid() bool {
	badPeriod := func(b jobBudget) bool { return store.BudgetRecord(b.Name, b.Period).Period() == "" }
	return min(j.Money, j.Tokens) >= 0 && max(j.Money, j.Tokens) <= store.MaxAmount && !slices.ContainsFunc(j.Budgets, badPeriod)
}

func (t *Tracker) settleJob(jobs map[*client]job, o *Outcome) Settlement {
	j, ok := jobs[&t.shared]
	if !ok {
		j = jobs[&t.private]
	}
	c := Call{Provider: j.Provider, Model: j.Model, Estimate: dialect.Estimate{Text: j.Input, MaxOutput: j.MaxOutput}, RoughInput: true}
	c.Tier, c.Chain = j.Tier, j.Chain
	q, _ := t.Quote(&c, nil, new(Caller)) // only a budget makes it fail

	s := Settlement{Provider: j.Provider, Model: j.Model}
	var budgets []Budget
	for _, b := range jobs[&t.shared].Budgets {
		budgets, s.Budget = append(budgets, Budget{Name: b.Name}), b.Name
	}
	s.Charge = t.charge(&c, &q, o, budgets, time.Now())
	for client, j := range jobs {
		change := s.spending()
		change.jobs.Ended = store.Amount{Money: j.Money, Tokens: j.Tokens}
		client.addToPast(j.Budgets, change)
	}
	t.usage.writes.schedule(0) // the poll may be the program's last call
	return s
}

func (t *Tracker) logJobError(err error) {
	if err != nil {
		t.config.Logger.Debug("paceline: a background response stays at its reservation", "error", err)
	}
}

// addToPast changes the accounts of budgets in periods that may be over.
func (c *client) addToPast(budgets []jobBudget, s spending) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, b := range budgets {
		a := c.accountInLocked(b)
		a.unsent.add(s)
		c.syncLocked([]limit{{account: a}})
	}
}

// accountInLocked returns the instance's one account for a record.
func (c *client) accountInLocked(b jobBudget) *account {
	now := time.Now()
	for per := range Month + 1 {
		if present, _ := per.At(now); present == b.Period {
			return c.accountLocked(Budget{Name: b.Name, Per: per, Private: c.private}, now)
		}
	}
	record := store.BudgetRecord(b.Name, b.Period)
	for a := range c.active {
		if a.record == record {
			return a
		}
	}
	return &account{record: record, name: b.Name}
}
