// Package opaque lets the packages of this module reach inside one another's
// public types, without those types exporting anything for it.
//
// A public type embeds a [Box] under an unexported alias. That gives it an
// unexported method of this package, which only [Of] can call.
package opaque

// A Box holds the internal value behind a public type.
type Box[T any] struct{ value T }

func (b *Box[T]) open() *T { return &b.value }

// Of returns the value in the Box that holder embeds.
func Of[T any](holder interface{ open() *T }) *T { return holder.open() }
