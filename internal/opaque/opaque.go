// Package opaque lets the packages of this module hand one another the internal value
// behind a public type, without that type exporting anything for it.
//
// The public type embeds a [Box] under an unexported alias. That gives it an unexported
// method of this package. The value is fixed when the holder is made.
package opaque

// A Box holds the internal value behind a public type.
type Box[T any] struct{ value T }

func (b *Box[T]) box() *Box[T] { return b }

// A Holder is a public type that embeds a Box.
type Holder[T any] interface{ box() *Box[T] }

// New returns a new H that holds value. Its other fields are zero.
func New[H, T any, P interface {
	*H
	Holder[T]
}](value T) P {
	h := P(new(H))
	h.box().value = value
	return h
}

// Of returns the value that h was made with.
func Of[T any](h Holder[T]) T { return h.box().value }
