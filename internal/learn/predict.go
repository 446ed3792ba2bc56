package learn

import (
	"time"

	"github.com/paceline-go/paceline/internal/store"
)

// A Prediction is the risk of a 429, judged by the latest ones.
type Prediction struct {
	Probability float64
	Throttle    bool
	Recommended int
	Confidence  float64

	// From and Until bound the time at which the next 429 is to be expected.
	// They are zero if there is no such time.
	From, Until store.Time
}

// Predict works out the Prediction.
func (r *Rules) Predict(k *Knowledge, now store.Time) Prediction {
	history := k.History[:k.History.Len()]

	// In twentieths, so that the sum is exact. The three windows overlap.
	score := 4 * min(k.Streak, 5)
	for _, at := range history {
		switch age := now.Sub(at); {
		case age < 10*time.Minute:
			score += 8 + 3 + 1
		case age < 30*time.Minute:
			score += 3 + 1
		case age < time.Hour:
			score++
		}
	}
	p := Prediction{
		Probability: float64(min(score, 20)) / 20,
		Recommended: r.Learned(k, now),
		Confidence:  min(1, float64(len(history))/10),
	}
	if p.Throttle = !r.NoPrediction && !r.NoLearning && p.Probability > r.Threshold; p.Throttle {
		p.Recommended = max(1, floor(float64(p.Recommended)*(1-p.Probability/2)))
	}
	if n := len(history); n >= 3 {
		last := history[0]
		gap := last.Sub(history[n-1]) / time.Duration(n-1)
		if until := last.Add(gap / 5 * 6); until > now {
			p.From, p.Until = last.Add(gap/5*4), until
		}
	}
	return p
}
