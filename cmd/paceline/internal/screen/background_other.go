//go:build !unix

package screen

// InBackground is false, since there is no job control here.
func (*Screen) InBackground() bool { return false }
