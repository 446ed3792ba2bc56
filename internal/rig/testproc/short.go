package testproc

import "testing"

// SkipIfShort skips a test that makes thousands of calls, which takes minutes under the race detector.
func SkipIfShort(tb testing.TB) {
	tb.Helper()
	if testing.Short() {
		tb.Skip("it makes thousands of calls")
	}
}
