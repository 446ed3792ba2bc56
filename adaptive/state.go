package adaptive

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/paceline-go/paceline/internal/learn"
	"github.com/paceline-go/paceline/internal/plain"
)

// A State is what has been learned of one pool.
type State struct {
	Pool

	LearnedLimit   int     `json:"learnedLimit"`   // from 429s and recovery alone
	EffectiveLimit int     `json:"effectiveLimit"` // as from [Controller.EffectiveLimit]
	Penalty        float64 `json:"penalty"`

	Streak   int       `json:"streak"` // 429s since the last success
	Total429 int       `json:"total429"`
	Last429  time.Time `json:"last429,omitzero"`

	ResponseTime time.Duration `json:"responseTime"` // a running mean of those given to RecordSuccess

	Prediction Prediction `json:"prediction"`
}

// A Prediction is the risk of a 429, judged by the last 50.
type Prediction struct {
	Provider string `json:"provider"`
	Model    string `json:"model"`

	// Probability is 0.4 for each 429 of the last 10 minutes, 0.15 for each of
	// the last 30, 0.05 for each of the last hour and 0.2 for each in the present
	// run, up to 1.
	Probability float64 `json:"probability"`

	// ShouldThrottle is set if prediction is on and Probability is over the
	// threshold. RecommendedConcurrency is then the learned limit less half of
	// that probability, and otherwise the learned limit.
	ShouldThrottle         bool `json:"shouldThrottle"`
	RecommendedConcurrency int  `json:"recommendedConcurrency"`

	// Confidence is a tenth for each 429 on record, up to 1.
	Confidence float64 `json:"confidence"`

	// The next 429 is to be expected between RiskFrom and RiskUntil: 0.8 to 1.2
	// times their mean gap after the last. Both are zero with fewer than three
	// on record, or once that time has passed.
	RiskFrom  time.Time `json:"riskFrom,omitzero"`
	RiskUntil time.Time `json:"riskUntil,omitzero"`
}

func stateOf(e *learn.Entry) State {
	rules, k := &e.Rules, &e.Knowledge
	return State{
		Pool:         Pool{Provider: e.Pool.Provider, Model: e.Pool.Model, Account: e.Pool.Account, Preset: rules.Preset(k, e.Now)},
		LearnedLimit: rules.Learned(k, e.Now), EffectiveLimit: rules.Effective(k, e.Now), Penalty: k.Penalty,
		Streak: k.Streak, Total429: k.Total, Last429: e.Time(k.History[0]), ResponseTime: k.Latency,
		Prediction: Prediction(e.Forecast()),
	}
}

// State returns what has been learned of a pool, with the predictive analysis.
func (c *Controller) State(ctx context.Context, pool Pool) (State, error) {
	entry, err := c.read(ctx, pool)
	if err != nil {
		return State{}, err
	}
	return stateOf(&entry), nil
}

// Summary returns a table of the settings and of all learned limits, for people
// to read.
func (c *Controller) Summary(ctx context.Context) (string, error) {
	entries, err := c.keeper().List(ctx)
	if err != nil {
		return "", err
	}
	slices.SortFunc(entries, func(a, b learn.Entry) int { return a.Pool.Compare(b.Pool) })

	var text strings.Builder
	s := c.keeper().Settings()
	prediction := fmt.Sprintf("throttles above %.0f%%", 100*s.Threshold)
	if s.NoPrediction {
		prediction = "off"
	}
	if s.NoLearning {
		text.WriteString("Learning is off.\n")
	}
	fmt.Fprintf(&text, "Multiplier %v, reduction %v, recovery %v every %v, prediction %s\n", s.Multiplier, s.Reduction, s.Recovery, s.Interval, prediction)
	if len(entries) == 0 {
		return text.String() + "Nothing has been learned yet.\n", nil
	}

	table := tabwriter.NewWriter(&text, 0, 0, 2, ' ', 0)
	fmt.Fprintln(table, "POOL\tLIMIT\tLAST 429\tTOTAL\tPROBABILITY")
	for i := range entries {
		e := &entries[i]
		state, status, last := stateOf(e), "OK", "never"
		if state.LearnedLimit < state.Preset {
			status = "REDUCED"
		}
		if at := e.Knowledge.History[0]; at != 0 {
			last = e.Now.Sub(at).Round(time.Second).String() + " ago"
		}
		name := e.Pool.String()
		if e.Pool.Account != "" {
			name += " [" + plain.Text(e.Pool.Account) + "]"
		}
		fmt.Fprintf(table, "%s\t%s %d/%d\t%s\t%d\t%.0f%%\n", name, status, state.LearnedLimit, state.Preset, last, state.Total429, 100*state.Prediction.Probability)
	}
	err = table.Flush()
	return text.String(), err
}
