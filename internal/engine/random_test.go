package engine

import (
	"context"
	"fmt"
	"math/rand/v2"
	"runtime"
	"slices"
	"testing"
	"testing/synctest"
	"time"
	"weak"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/paceline-go/paceline/internal/control"
	"github.com/paceline-go/paceline/internal/dialect"
	"github.com/paceline-go/paceline/internal/spend"
	"github.com/paceline-go/paceline/internal/store"
)

// A traffic is random calls on a rig, with its own count of what they hold.
type traffic struct {
	*rig
	random    *rand.Rand
	instances []*Engine
	waiting   []*asker
	held      []*Permit
	budget    spend.Budget
	granted   []weak.Pointer[Permit] // all so far
}

func pick[T any](random *rand.Rand, from []T) T { return from[random.IntN(len(from))] }

// A budgeted call reserves about callTokens and uses none, so the budget has room for
// budgetedAtOnce at a time, and is never spent.
const callTokens, budgetedAtOnce = 1000, 3

// call begins a random call. Some have a route, and some of those that are not nested a budget.
func (tr *traffic) call(ctx context.Context, in *Engine, nested bool) *asker {
	random, providers := tr.random, []string{"a", "b", "c"}
	random.Shuffle(len(providers), func(i, j int) { providers[i], providers[j] = providers[j], providers[i] })
	req := Request{
		Pool: store.Identity{Provider: providers[0]}, Priority: store.Priority(random.IntN(5)),
		Operation: pick(random, []Operation{Direct, Direct, Subagent, Team}),
		Billing:   Billing{Tenant: pick(random, []string{"", "", "x", "y", "z"})},
	}
	if !nested && random.IntN(3) == 0 {
		req.Call = spend.Call{Provider: "a", Model: "m", Estimate: dialect.Estimate{Text: callTokens}, NoOutput: true}
		req.Budgets = []spend.Budget{tr.budget}
	}
	if random.IntN(4) == 0 {
		return tr.beginRouted(ctx, in, req, providers[1:2+random.IntN(2)])
	}
	req.Count, req.Try = pick(random, []int{1, 1, 1, 3}), random.IntN(8) == 0
	return tr.begin(ctx, in, req)
}

// beginRouted is begin for a call that may also go to the pools of other providers.
func (tr *traffic) beginRouted(ctx context.Context, in *Engine, req Request, also []string) *asker {
	var choice Choice
	for _, provider := range append([]string{req.Pool.Provider}, also...) {
		option := req
		option.Pool.Provider = provider
		choice.Options = append(choice.Options, new(NewTarget(provider, "", &option)))
	}
	choice.Watch = choice.Options
	a := &asker{in: in, req: req, also: also}
	ctx, a.cancel = context.WithCancel(ctx)
	go func() {
		_, a.permit, a.err = in.AcquireAny(ctx, &choice)
		a.ended.Store(true)
	}()
	synctest.Wait()
	return a
}

func finish(permit *Permit) {
	permit.Finish(&control.Report{Release: true}, &spend.Outcome{NotRun: true})
}

func (tr *traffic) act() {
	random := tr.random
	switch n := random.IntN(10); {
	case n < 5:
		ctx, in := tr.t.Context(), pick(random, tr.instances)
		if n == 0 && len(tr.held) > 0 {
			lender := pick(random, tr.held)
			ctx, in = WithPermit(ctx, lender), lender.engine
		}
		tr.waiting = append(tr.waiting, tr.call(ctx, in, n == 0))
	case n == 5 && len(tr.waiting) > 0:
		pick(random, tr.waiting).cancel()
	case len(tr.held) > 0:
		i := random.IntN(len(tr.held))
		w := tr.held[i]
		tr.held = slices.Delete(tr.held, i, i+1)
		finish(w)
		if n == 6 {
			w.Release()
		}
	}
	time.Sleep(tr.store.trip * time.Duration(random.IntN(4)) / 3)
	synctest.Wait()
}

// collect moves the calls that have been admitted to held.
func (tr *traffic) collect() {
	tr.waiting = slices.DeleteFunc(tr.waiting, func(a *asker) bool {
		ended := a.ended.Load()
		if ended && a.err == nil {
			for _, permit := range append([]*Permit{a.permit}, a.permit.Others()...) {
				tr.held, tr.granted = append(tr.held, permit), append(tr.granted, weak.Make(permit))
			}
		}
		if ended {
			a.cancel()
		}
		return ended
	})
}

// A tally counts slots. Those of a released permit count while they are on loan.
type tally struct {
	total store.InFlight
	pools map[string]store.InFlight
	use   map[*Engine][Operations]int
}

func (tr *traffic) tally() tally {
	for _, in := range tr.instances {
		in.mu.Lock()
		defer in.mu.Unlock()
	}
	sum := tally{pools: map[string]store.InFlight{}, use: map[*Engine][Operations]int{}}
	seen := map[*Permit]bool{}
	for _, w := range tr.held {
		for ; w != nil && !seen[w]; w = w.lender {
			seen[w] = true
			pool, use := sum.pools[w.pool.id.Provider], sum.use[w.engine]
			if !w.demand.HasSlot {
				pool[w.demand.Priority.Class()]++
			}
			if w.demand.HasTotal {
				require.True(tr.t, w.lender.lent, "two calls have one loan")
			} else {
				sum.total[w.demand.Priority.Class()]++
				use[w.operation]++
			}
			sum.pools[w.pool.id.Provider], sum.use[w.engine] = pool, use
		}
	}
	return sum
}

func (tr *traffic) checkCaps() {
	tr.collect()
	sum := tr.tally()
	require.LessOrEqual(tr.t, sum.total.Total(), tr.total)
	for provider, held := range sum.pools {
		require.LessOrEqual(tr.t, held.Total(), tr.limits[provider])
	}
	budgeted := slices.DeleteFunc(slices.Clone(tr.held), func(permit *Permit) bool { return !permit.Budgeted() })
	require.LessOrEqual(tr.t, len(budgeted), budgetedAtOnce)
	for _, use := range sum.use {
		require.LessOrEqual(tr.t, max(use[Subagent], use[Team]), rigCap)
		require.LessOrEqual(tr.t, use[Subagent]+use[Team], rigLabelled)
	}
}

// checkAtRest checks that the store counts what is held, and that no call waits
// which fits.
func (tr *traffic) checkAtRest() {
	tr.settle()
	tr.checkCaps()
	sum := tr.tally()
	snapshot, err := tr.store.Snapshot(tr.t.Context(), store.Identity.IsPool)
	require.NoError(tr.t, err)
	counted := func(rows []store.Row) (n int) {
		for _, row := range rows {
			n += row.InFlight.Total()
		}
		return n
	}
	require.Equal(tr.t, sum.total.Total(), counted(snapshot.Fleet.Rows))
	for _, p := range snapshot.Pools {
		require.Equal(tr.t, sum.pools[p.Identity.Provider].Total(), counted(p.Rows))
	}

	for _, a := range tr.waiting {
		fits := func(held store.InFlight, limit int) bool {
			return held.Total() < limit &&
				(a.req.Priority > store.Low || 4*(held[store.Low]+held[store.Background]) < 3*limit) &&
				(a.req.Priority > store.Background || 2*held[store.Background] < limit)
		}
		inPool := func(provider string) bool { return fits(sum.pools[provider], tr.limits[provider]) }
		op, use := a.req.Operation, sum.use[a.in]
		free := fits(sum.total, tr.total) && (inPool(a.req.Pool.Provider) || slices.ContainsFunc(a.also, inPool)) &&
			(op == Direct || use[op] < rigCap && use[Subagent]+use[Team] < rigLabelled)
		require.False(tr.t, a.req.Try, "a try waits")
		// A budget that another instance has freed is found at the next poll, so such a call is
		// only known to go in the end.
		require.False(tr.t, free && a.req.Budgets == nil, "%+v waits beside a free slot", a.req)
	}
}

func TestRandomTraffic(t *testing.T) {
	seeds := uint64(60)
	if testing.Short() {
		seeds = 12
	}
	for seed := range seeds {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			onRigs(t, 1+int(seed%6), map[string]int{"a": 1, "b": 2, "c": 4}, func(t *testing.T, r *rig) {
				tr := traffic{rig: r, random: rand.New(rand.NewPCG(seed, 0))}
				var err error
				tr.budget, err = spend.NewBudget("all", 0, callTokens*budgetedAtOnce+callTokens/2, 0)
				require.NoError(t, err)
				for range 1 + tr.random.IntN(4) {
					tr.instances = append(tr.instances, r.instance())
				}
				const actions = 200
				for range actions {
					tr.act()
					if tr.checkCaps(); r.store.trip == 0 || tr.random.IntN(5) == 0 {
						tr.checkAtRest()
					}
				}
				assert.Less(t, r.store.rounds.Load(), int64(10*actions), "rounds")

				tr.drain()
				for _, in := range tr.instances {
					assertKeepsNothing(t, in)
				}
				runtime.GC()
				assert.False(t, slices.ContainsFunc(tr.granted, func(p weak.Pointer[Permit]) bool { return p.Value() != nil }), "a permit is kept")
			})
		})
	}
}

// drain ends all calls, and fails if one waits for long with nothing in flight.
func (tr *traffic) drain() {
	const step, longest = 100 * time.Millisecond, 10 * time.Second
	for idle := time.Duration(0); len(tr.held)+len(tr.waiting) > 0; tr.checkAtRest() {
		if len(tr.held) == 0 {
			require.Less(tr.t, idle, longest, "calls wait for nothing")
			time.Sleep(step)
			idle += step
			continue
		}
		finish(tr.held[0])
		tr.held, idle = slices.Delete(tr.held, 0, 1), 0
	}
	time.Sleep(longest) // for the timers that calls have set
	tr.settle()
}

// assertKeepsNothing checks that an instance whose calls have all ended has no trace of them.
func assertKeepsNothing(t *testing.T, in *Engine) {
	t.Helper()
	in.mu.Lock()
	defer in.mu.Unlock()
	q := &in.queue
	assert.Zero(t, q.usage)
	assert.Zero(t, q.active)
	assert.Zero(t, len(q.dirty)+len(q.watched)+len(q.stalls.all)+len(q.nested)+len(q.watchers)+len(q.reviews)+len(q.warmUps))
	for _, b := range q.backlogs {
		assert.Empty(t, b.tenants)
	}
	for _, p := range q.pools {
		assert.True(t, p.idle())
		assert.Zero(t, len(p.arrivals)+len(p.feedback)+len(p.flushes)+len(p.starts)+len(p.jobs))
		for _, l := range p.lines {
			assert.Nil(t, l.named)
			assert.Nil(t, l.stopped)
		}
	}
}

// A call arrives during every round trip to the store, so no round is the last word on the pool.
func TestAdmittedCallsAreForgottenWhileOthersKeepComing(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := &rig{t: t, total: 999, limits: map[string]int{"a": 999}}
		r.store.trip = 20 * time.Millisecond
		in, id := r.instance(), store.Identity{Provider: "a"}
		for range 500 {
			go func() {
				if permit, err := in.Acquire(t.Context(), &Request{Pool: id, Priority: store.Normal}); assert.NoError(t, err) {
					permit.Release()
				}
			}()
			time.Sleep(5 * time.Millisecond)
		}
		in.mu.Lock()
		assert.Less(t, len(in.queue.pools[id].arrivals), 20)
		in.mu.Unlock()
		r.settle()
	})
}
