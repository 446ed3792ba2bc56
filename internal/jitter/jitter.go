// Package jitter draws the random part of a delay. Simulations seed it, so that they can be repeated.
package jitter

import (
	"math/rand/v2"
	"sync"
	"time"
)

var source struct {
	sync.Mutex
	seeded *rand.Rand // nil but in simulations
}

// UpTo returns a random time that is less than d, or 0 if d is not positive.
func UpTo(d time.Duration) time.Duration {
	if d <= 0 {
		return 0
	}
	source.Lock()
	defer source.Unlock()
	if source.seeded == nil {
		return rand.N(d)
	}
	return time.Duration(source.seeded.Int64N(int64(d)))
}

// Seed fixes the sequence of draws in the whole process, until restore is called.
func Seed(seed uint64) (restore func()) {
	use(rand.New(rand.NewPCG(seed, 0)))
	return func() { use(nil) }
}

func use(seeded *rand.Rand) {
	source.Lock()
	defer source.Unlock()
	source.seeded = seeded
}
