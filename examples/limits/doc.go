// Package limits shows how a program's own tests can check the limits that it will
// run under. The example is limits_test.go.
package limits
