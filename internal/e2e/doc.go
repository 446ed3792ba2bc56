// Package e2e tests the Transport as a program uses it: through the public API, against
// a simulated provider, in virtual time and with real processes. It has no other code.
package e2e
