package resolver

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"text/tabwriter"

	"github.com/paceline-go/paceline/internal/plain"
	"github.com/paceline-go/paceline/internal/store"
)

// FormatUnifiedLimitsResult returns a result as lines of text for people to read,
// with an arrow at the layer that binds.
func FormatUnifiedLimitsResult(r UnifiedLimitResult) string {
	var text strings.Builder
	b := &r.Breakdown
	fmt.Fprintf(&text, "%v: %s, %s\n\n", Pool{Provider: r.Metadata.Provider, Model: r.Metadata.Model}, calls(r.EffectiveConcurrency), rates(r.EffectiveRPM, r.EffectiveTPM))

	binding := r.LimitingFactor
	if binding == FactorEnvOverride {
		if binding = FactorRuntime; r.WaitingFor != "" || r.EffectiveConcurrency == b.Preset.Concurrency {
			binding = FactorPreset
		}
	}
	layer := func(factor LimitingFactor, name, format string, args ...any) {
		mark := " "
		if factor == binding {
			mark = ">"
		}
		fmt.Fprintf(&text, "%s %-15s %s\n", mark, name, plain.Text(fmt.Sprintf(format, args...)))
	}
	preset := "no limit on calls at once"
	if b.Preset.Concurrency > 0 {
		preset = calls(b.Preset.Concurrency)
	}
	if preset += ", " + rates(b.Preset.RPM, b.Preset.TPM); b.Preset.Lifted {
		preset += "; guesses lifted"
	}
	layer(FactorPreset, "preset", "%s", preset)
	layer("source", "", "%s tier; %s", b.Preset.Tier, b.Preset.Source)
	layer(FactorAdaptive, "adaptive", "%d learned (×%.2f); 429s so far %d, risk %.0f%%",
		b.Adaptive.LearnedConcurrency, b.Adaptive.Multiplier, b.Adaptive.Historical429s, 100*b.Adaptive.Predicted429Probability)
	layer(FactorCrossInstance, "cross-instance", "a share of %d; active instances %d", b.CrossInstance.MyShare, b.CrossInstance.ActiveInstances)
	layer(FactorRuntime, "runtime", "%d of %d in use, %d available", b.Runtime.CurrentActive, b.Runtime.MaxActive, b.Runtime.Available)
	layer(FactorPriority, "scheduler", "%v priority may use %d; %d waiting", b.Scheduler.Priority, b.Scheduler.MayUse, b.Scheduler.Waiting)
	cause := cmp.Or(obstacleNames[r.WaitingFor], string(r.LimitingFactor))
	fmt.Fprintf(&text, "\nLimited by %s. %s\n", plain.Text(cause), plain.Text(r.LimitingReason))
	return text.String()
}

var obstacleNames = map[Limit]string{LimitRequests: "the rate of requests", LimitTokens: "the rate of tokens", LimitPause: "a pause"}

func rates(rpm, tpm int) string {
	if rpm == 0 && tpm == 0 {
		return "no known rate limit"
	}
	var parts []string
	if rpm > 0 {
		parts = append(parts, strconv.Itoa(rpm)+" RPM")
	}
	if tpm > 0 {
		parts = append(parts, strconv.Itoa(tpm)+" TPM")
	}
	return strings.Join(parts, ", ")
}

// AllLimitsSummary returns the caps, and a table of every pool that any process
// has used lately, for people to read. Like [ResolveUnifiedLimits], it reads the
// environment as it is now and creates nothing.
func AllLimitsSummary() (string, error) {
	return readOnly(func(r *Resolver) (string, error) { return r.Summary(context.Background()) })
}

// Summary is [AllLimitsSummary] for this Resolver's settings and instance.
func (r *Resolver) Summary(ctx context.Context) (string, error) {
	snapshot, err := r.engine().Snapshot(ctx, store.Identity.IsPool)
	if err != nil {
		return "", err
	}
	var text strings.Builder
	s := r.settings
	number := func(c runtimeCap) string {
		if c.value == noCap {
			return "unlimited"
		}
		return strconv.Itoa(c.value)
	}
	fmt.Fprintf(&text, "Caps: total LLM %s, total requests %s", number(s.total), number(s.labelled))
	for op := OperationSubagent; op <= OperationOrchestration; op++ {
		fmt.Fprintf(&text, ", %v %s", op, number(s.operations[op]))
	}
	onOff := map[bool]string{true: "on", false: "off"}
	fmt.Fprintf(&text, "\nLearning %s, prediction %s, probing %s\n", onOff[s.common.Learn], onOff[s.predicts], onOff[s.common.Probe])
	if len(snapshot.Pools) == 0 {
		return text.String() + "No pool has been used yet.\n", nil
	}

	slices.SortFunc(snapshot.Pools, func(a, b store.Pool) int { return a.Identity.Compare(b.Identity) })
	table := tabwriter.NewWriter(&text, 0, 0, 2, ' ', 0)
	fmt.Fprintln(table, "POOL\tAT ONCE\tRATES\tLIMITED BY\t429s")
	for i := range snapshot.Pools {
		pool := &snapshot.Pools[i]
		result, err := r.resolve(&snapshot.Fleet, pool, UnifiedLimitInput{})
		if err != nil {
			return "", err
		}
		name := pool.Identity.String()
		if account := pool.Identity.Account; account != "" {
			name += " [" + plain.Text(account) + "]"
		}
		fmt.Fprintf(table, "%s\t%d\t%s\t%s\t%d\n", name, result.EffectiveConcurrency,
			rates(result.EffectiveRPM, result.EffectiveTPM), result.LimitingFactor, result.Breakdown.Adaptive.Historical429s)
	}
	err = table.Flush()
	return text.String(), err
}
