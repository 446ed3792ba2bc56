package paceline_test

import (
	"os"
	"testing"

	"github.com/paceline-go/paceline/internal/rig/testproc"
)

// TestMain keeps the examples, which use the default Resolver, out of the home directory.
func TestMain(m *testing.M) { os.Exit(testproc.Main(m, nil)) }
