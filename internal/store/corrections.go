package store

import "math"

// Corrections are the changes to a pool's counters that follow from replies. They go in the
// fields of the same names in a [SyncRequest].
type Corrections struct {
	Refused      int
	Settlements  []Settlement
	Observations []Observation
}

// Settle takes an amount from a bucket or, if it is negative, gives it back.
func (c *Corrections) Settle(bucket uint8, amount float64) {
	c.Settlements = append(c.Settlements, Settlement{Bucket: bucket, Amount: amount})
}

// SetDebt replaces the debt of a bucket.
func (c *Corrections) SetDebt(bucket uint8, debt float64) {
	c.Settle(bucket, -math.MaxFloat32) // which clears it, since a debt stops at zero
	c.Settle(bucket, debt)
}

// Observe adds what a response said of a bucket.
func (c *Corrections) Observe(o Observation) { c.Observations = append(c.Observations, o) }
