// Package setting holds the one convention that every config struct follows:
// zero asks for the default, None for nothing, and Unlimited for no bound.
package setting

const (
	// None asks for none of something whose default is not zero.
	None = -1
	// Unlimited removes a bound.
	Unlimited = -2
)
