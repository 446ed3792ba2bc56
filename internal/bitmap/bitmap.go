// Package bitmap has a set of bits, one for each of a pool's latest attempts.
package bitmap

import "math/bits"

// Size is the number of attempts that a [Bitmap] covers.
const Size = 256

// A Bitmap has a bit for each of the latest attempts, indexed by age. Older and
// newer ones read as not set.
type Bitmap [Size / 64]uint64

// Set sets a bit.
func (b *Bitmap) Set(age int64) {
	if age < Size {
		b[age/64] |= 1 << (age % 64)
	}
}

// Clear clears a bit.
func (b *Bitmap) Clear(age int64) {
	if age < Size {
		b[age/64] &^= 1 << (age % 64)
	}
}

// Has reports whether a bit is set.
func (b *Bitmap) Has(age int64) bool {
	return age >= 0 && age < Size && b[age/64]&(1<<(age%64)) != 0
}

// Between returns the number of bits that are set from one age up to, but without, another.
func (b *Bitmap) Between(from, to int64) (n int) {
	for age := max(0, from); age < min(to, Size); age++ {
		if b.Has(age) {
			n++
		}
	}
	return n
}

// Count returns the number of bits that are set.
func (b *Bitmap) Count() (n int) {
	for _, word := range b {
		n += bits.OnesCount64(word)
	}
	return n
}

// Shift ages every bit by n attempts.
func (b *Bitmap) Shift(n int64) {
	old := *b
	*b = Bitmap{}
	for age := range Size - n {
		if old.Has(age) {
			b.Set(age + n)
		}
	}
}
