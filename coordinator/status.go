package coordinator

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/paceline-go/paceline/internal/control"
	"github.com/paceline-go/paceline/internal/engine"
	"github.com/paceline-go/paceline/internal/store"
	"github.com/paceline-go/paceline/internal/store/ledger"
)

// Status is the state of a fleet at one moment. Its texts come from other
// processes, and may hold control characters.
type Status struct {
	Store string `json:"store"` // the directory, or the URL without its password

	// InFlight and Waiting count the calls of all instances. Counted is the part of
	// InFlight that Cap applies to. That leaves out instances with a higher cap or none
	// and, for a default cap, pools that no longer run on guesses.
	InFlight int `json:"inFlight"`
	Waiting  int `json:"waiting"`
	Counted  int `json:"counted"`

	// Cap is the lowest total cap of any instance, or 0 if none has one. A default cap
	// that counts no call gives way to the lowest that was set. If CapsDiffer, each cap
	// bounds the instances that have it or a lower one.
	Cap        int  `json:"cap"`
	CapsDiffer bool `json:"capsDiffer"`

	// PendingTasks and ClaimedTasks include those of instances that are gone.
	PendingTasks int `json:"pendingTasks"`
	ClaimedTasks int `json:"claimedTasks"`

	Instances []InstanceStatus `json:"instances"` // oldest first
	Pools     []PoolStatus     `json:"pools"`     // by name

	// Targets lists those of routes, once for each model that they were lately asked for.
	Targets []TargetStatus `json:"targets,omitempty"`

	// Waits lists the budgets and rates for which calls wait, that with the most first. Those
	// calls count in Waiting, here and for their instances, but are in no pool yet.
	Waits []WaitStatus `json:"waits,omitempty"`
}

// WaitStatus counts the calls of all instances that wait for one budget or rate.
type WaitStatus struct {
	Limit string `json:"limit"` // "budget" or "rate"
	Name  string `json:"name"`  // each instance names 16, and counts its others under ""
	Calls int    `json:"calls"`
}

// InstanceStatus describes one live instance.
type InstanceStatus struct {
	ID      string    `json:"id"`
	Label   string    `json:"label"`
	Host    string    `json:"host"`
	PID     int       `json:"pid"`
	Dir     string    `json:"dir"`
	Started time.Time `json:"started"`
	Models  []string  `json:"models"` // up to 16 that it has used lately, as "provider/model"

	InFlight     int `json:"inFlight"`
	Waiting      int `json:"waiting"` // a long queue is reported twice a second
	Cap          int `json:"cap"`     // 0 for none
	Demand       int `json:"demand"`  // in slots, from ReportDemand
	PendingTasks int `json:"pendingTasks"`
}

// PoolStatus describes what one quota covers.
type PoolStatus struct {
	Provider string `json:"provider"`
	Model    string `json:"model"`
	Host     string `json:"host,omitempty"`
	Account  string `json:"account,omitempty"` // a hash of the key
	Lane     string `json:"lane,omitempty"`    // such as "count_tokens", which has a quota of its own

	// Limit is that on calls at once under which the pool was last used.
	Limit     int `json:"limit"`
	InFlight  int `json:"inFlight"`
	Remaining int `json:"remaining"`
	Waiting   int `json:"waiting"`

	// LimitIsStated is set if Limit is the one in the provider's headers.
	LimitIsStated bool `json:"limitIsStated,omitempty"`

	Quotas []QuotaStatus `json:"quotas"`

	// Windows lists those of a subscription, such as Claude's five hours, the shortest first.
	Windows []WindowStatus `json:"windows,omitempty"`

	// SettingsDiffer is set if the instances that use the pool disagree on its
	// concurrency, or have two different settings of RPM or of TPM. Quotas then lists each.
	SettingsDiffer bool `json:"settingsDiffer,omitempty"`

	// Paused says why no call goes at present, if none does. PausedUntil is zero
	// if nobody knows for how long.
	Paused      string    `json:"paused,omitempty"`
	PausedUntil time.Time `json:"pausedUntil,omitzero"`

	LastUsed time.Time `json:"lastUsed"`
}

// QuotaStatus describes one limit on the rate of a pool's calls.
type QuotaStatus struct {
	Unit      string        `json:"unit"`   // "requests", "tokens", "input tokens" or "output tokens"
	Source    string        `json:"source"` // "given" by a preset or setting, "stated" by the provider, or "learned" from 429s
	Limit     float64       `json:"limit"`
	Window    time.Duration `json:"window"`
	Remaining float64       `json:"remaining"` // what could be taken at once

	// Capacity is what Remaining comes to while the pool is idle. It is below Limit
	// where calls are spaced out, or the provider allows no whole window's worth at once.
	Capacity float64 `json:"capacity"`
}

// WindowStatus is what the provider last said of a subscription's window, which has no stated
// size. It is left out once the window has ended.
type WindowStatus struct {
	Name   string        `json:"name"`            // such as "5h" or "7d"
	Length time.Duration `json:"length,omitzero"` // 0 if it is not known
	Used   float64       `json:"used"`            // from 0 to 1
	Resets time.Time     `json:"resets"`
}

// Status reports on the whole fleet. It registers nothing and changes nothing.
func (c *Coordinator) Status(ctx context.Context) (Status, error) {
	in := c.engine()
	in.PublishWaits()
	snapshot, err := in.Snapshot(ctx, func(id store.Identity) bool { return id.IsPool() || id.Kind() == store.KindTarget })
	if err != nil {
		return Status{}, err
	}
	ctx, cancel := context.WithTimeout(ctx, in.Config.LockTimeout)
	defer cancel()
	backlogs, err := in.Config.Store.Backlog(ctx)
	if err != nil {
		return Status{}, err
	}

	status := Status{Store: in.Config.Store.String(), Instances: []InstanceStatus{}, Pools: []PoolStatus{}}
	for _, b := range backlogs {
		status.PendingTasks += b.Pending
		status.ClaimedTasks += b.Claimed
	}
	for _, row := range snapshot.Fleet.Rows {
		instance := instanceStatus(&row, snapshot.Members[row.ID])
		instance.PendingTasks = backlogs[row.ID].Pending
		status.Instances = append(status.Instances, instance)
		status.InFlight += instance.InFlight
		status.Waiting += instance.Waiting
	}
	status.Waits = waitStatuses(&snapshot)
	status.Cap, status.Counted, status.CapsDiffer = totalCap(&snapshot.Fleet)
	slices.SortFunc(status.Instances, func(a, b InstanceStatus) int { return cmp.Or(a.Started.Compare(b.Started), cmp.Compare(a.ID, b.ID)) })

	slices.SortFunc(snapshot.Pools, func(a, b store.Pool) int { return a.Identity.Compare(b.Identity) })
	for i := range snapshot.Pools {
		p := &snapshot.Pools[i]
		if p.Identity.Kind() == store.KindTarget {
			status.Targets = append(status.Targets, targetStatus(p))
		} else {
			status.Pools = append(status.Pools, poolStatus(p))
		}
	}
	return status, nil
}

func instanceStatus(row *store.Row, m store.Member) InstanceStatus {
	s := InstanceStatus{
		ID: formatID(row.ID), Label: m.Label, Host: m.Host, PID: m.PID, Dir: m.Dir, Started: m.Started, Models: append([]string{}, m.Models...),
		InFlight: row.InFlight.Total(), Waiting: row.Queued, Cap: row.Limit, Demand: row.Demand,
	}
	for _, wait := range m.Waits {
		s.Waiting += wait.Calls
	}
	return s
}

// waitStatuses sums the waits of the live instances.
func waitStatuses(snapshot *store.Snapshot) (all []WaitStatus) {
	sums := make(map[store.Wait]int)
	for _, row := range snapshot.Fleet.Rows {
		for _, wait := range snapshot.Members[row.ID].Waits {
			sums[store.Wait{Limit: wait.Limit, Name: wait.Name}] += wait.Calls
		}
	}
	for wait, calls := range sums {
		all = append(all, WaitStatus{wait.Limit, wait.Name, calls})
	}
	slices.SortFunc(all, func(a, b WaitStatus) int { return engine.CompareWaits(store.Wait(a), store.Wait(b)) })
	return all
}

// totalCap returns the cap to report, the calls that it counts, and whether there are others.
func totalCap(fleet *store.Fleet) (limit, counted int, differ bool) {
	var lowest, lowestSet store.FleetUsage
	for _, row := range fleet.Rows {
		if row.Limit == 0 {
			continue
		}
		differ = differ || lowest.Cap > 0 && row.Limit != lowest.Cap
		if lowest.Cap == 0 || row.Limit < lowest.Cap {
			lowest = store.FleetUsage{Cap: row.Limit, Guess: row.Guess}
		}
		if !row.Guess && (lowestSet.Cap == 0 || row.Limit < lowestSet.Cap) {
			lowestSet.Cap = row.Limit
		}
	}
	count := func(usage *store.FleetUsage) int {
		_, total := ledger.Gates(fleet, &store.Pool{}, 0, usage, &store.Plan{Limit: 1}, store.Normal)
		return total.InUse
	}
	counted = count(&lowest)
	if counted == 0 && lowestSet.Cap > 0 { // a default that holds nothing back must not hide a real cap
		return lowestSet.Cap, count(&lowestSet), differ
	}
	return lowest.Cap, counted, differ
}

func poolStatus(p *store.Pool) PoolStatus {
	id, entry := p.Identity, control.EntryOf(p, control.Rules{})
	s := PoolStatus{
		Provider: id.Provider, Model: id.Model, Host: id.Host, Account: id.Account, Lane: id.Name,
		Limit: p.Limit, SettingsDiffer: settingsDiffer(p), Quotas: []QuotaStatus{}, LastUsed: time.UnixMicro(int64(p.Used)),
	}
	for _, row := range p.Rows {
		s.InFlight += row.InFlight.Total()
		s.Waiting += row.Queued
	}
	s.Remaining = max(0, s.Limit-s.InFlight)

	k := &entry.State
	s.LimitIsStated = k.Concurrency > 0 && k.Concurrency == s.Limit
	if k.Pause.Endless {
		s.Paused = k.Pause.Spent
	} else if k.Pause.Until > p.Now {
		s.Paused, s.PausedUntil = pauseCause(&k.Pause), entry.Time(k.Pause.Until)
	}
	for _, a := range k.Allowances {
		if a.Current(p.Now) {
			s.Windows = append(s.Windows, WindowStatus{a.Name, a.Length, a.Used, entry.Time(a.Reset)})
		}
	}
	slices.SortFunc(s.Windows, func(a, b WindowStatus) int {
		return cmp.Or(cmp.Compare(a.Length, b.Length), cmp.Compare(a.Name, b.Name))
	})

	for _, b := range p.Buckets {
		q := QuotaStatus{Unit: b.Unit.String(), Source: "given", Limit: b.Rate * 60, Window: time.Minute, Capacity: b.Capacity}
		stated, exact := k.QuotaOf(b.ID)
		switch {
		case stated != nil && exact && stated.Current(p.Now):
			q.Source, q.Limit, q.Window, q.Capacity = "stated", stated.Limit, stated.Window, stated.Capacity
		case control.IsPace(b.ID) && k.Inferred.Pace(p.Now) > 0:
			q.Source = "learned"
		case stated != nil, control.IsPace(b.ID):
			continue // only a way of spreading calls out
		}
		q.Remaining = max(0, q.Capacity-b.Debt)
		s.Quotas = append(s.Quotas, q)
	}
	return s
}

// pauseCause says why a pool is paused, and so who chose for how long.
func pauseCause(pause *control.Pause) string {
	switch {
	case pause.Spent != "":
		return pause.Spent
	case pause.Guessed:
		return "backing off after refusals"
	case pause.Inferred:
		return "waiting for the quota to refill"
	default:
		return "the provider asked to wait"
	}
}

func settingsDiffer(p *store.Pool) bool {
	caps := map[int]bool{}
	for _, row := range p.Rows {
		if row.Limit != 0 { // which is unknown
			caps[row.Limit] = true
		}
	}
	var settings [store.Units]int
	for _, b := range p.Buckets {
		if b.IsSetting() {
			settings[b.Unit%store.Units]++
		}
	}
	return len(caps) > 1 || slices.Max(settings[:]) > 1
}
