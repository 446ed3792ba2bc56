//go:build !linux

package main

import "os/exec"

// dieWithParent needs Linux. Elsewhere Redis outlives a parent that is killed outright.
func dieWithParent(*exec.Cmd) {}
