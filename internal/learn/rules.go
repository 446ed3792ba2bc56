package learn

import (
	"cmp"
	"math"
	"time"

	"github.com/paceline-go/paceline/internal/store"
)

// Ceiling is the most calls at once for a pool that no guess holds back.
const Ceiling = 4096

// Settings are the user's choices about learning.
type Settings struct {
	Multiplier float64
	Reduction  float64
	Recovery   float64
	Interval   time.Duration
	Threshold  float64

	NoLearning   bool // heed only the given limits and the server's waits
	NoPrediction bool
	Probe        bool
}

// Defaults returns the default Settings.
func Defaults() Settings {
	return Settings{Multiplier: 1, Reduction: 0.5, Recovery: 1.05, Interval: 2 * time.Minute, Threshold: 0.15}
}

// A Figure is a limit that is known in advance.
type Figure struct {
	Value int  // 0 for no limit
	Set   bool // by the user, which makes it a hard cap; otherwise it is a guess
}

// Given is all that is known of a pool before its provider has answered.
type Given struct {
	Concurrency, RPM, TPM Figure
	Burst                 int
	Total                 Figure // the cap over all pools
}

// Rules are the control rules for one pool.
type Rules struct {
	Settings
	Given
}

// Lifted reports whether the pool no longer runs on guesses.
func (r *Rules) Lifted(k *Knowledge, now store.Time) bool {
	return !r.NoLearning && (r.Probe || k.told(now))
}

// Ceiling returns the most that the pool's limit can be at present.
func (r *Rules) Ceiling(k *Knowledge, now store.Time) int {
	ceiling := r.guess()
	if !r.Concurrency.Set && r.Lifted(k, now) {
		ceiling = max(ceiling, Ceiling)
	}
	if k.Concurrency > 0 && !r.NoLearning {
		return min(ceiling, k.Concurrency)
	}
	return ceiling
}

// guess returns the pool's limit before any evidence.
func (r *Rules) guess() int {
	if r.Concurrency.Set {
		return cmp.Or(r.Concurrency.Value, math.MaxInt32/2)
	}
	return cmp.Or(r.Concurrency.Value, r.Total.Value, Ceiling)
}

// Preset returns where the limit starts, and how far time alone restores it.
// Only under Probe is that below the ceiling.
func (r *Rules) Preset(k *Knowledge, now store.Time) int {
	ceiling := r.Ceiling(k, now)
	if r.Probe && !k.told(now) {
		return min(ceiling, r.guess())
	}
	return ceiling
}

// floor is ⌊x⌋, forgiving the error that binary fractions leave in 0.7×10.
func floor(x float64) int { return int(math.Floor(min(x, math.MaxInt32) + 1e-9)) }

// ceil is ⌈x⌉, likewise.
func ceil(x float64) int { return int(math.Ceil(min(x, math.MaxInt32) - 1e-9)) }

func seconds(s float64) time.Duration {
	const longest = 1 << 30
	return time.Duration(min(s, longest) * float64(time.Second))
}
