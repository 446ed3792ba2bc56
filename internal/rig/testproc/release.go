package testproc

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

// The commits of the releases.
const (
	FirstRelease  = "cd85f63"
	SecondRelease = "dfa5b2a"
)

// Build builds a main package of the module in dir, and returns the program's path.
func Build(tb testing.TB, dir, pkg string) string {
	tb.Helper()
	program := filepath.Join(tb.TempDir(), "program.exe")
	runIn(tb, dir, "go", "build", "-trimpath", "-o", program, pkg) // so that any dir can use the build cache
	return program
}

// CheckOut returns a directory with the source of a release, and with the test's own testdata
// in ./testdata. It returns "" if the repository's history is not here.
func CheckOut(tb testing.TB, release string) string {
	tb.Helper()
	dir := tb.TempDir()
	top, err := exec.CommandContext(tb.Context(), "git", "rev-parse", "--show-toplevel").Output()
	if err != nil {
		return ""
	}
	archive := exec.CommandContext(tb.Context(), "git", "archive", "-o", filepath.Join(dir, "source.tar"), release)
	archive.Dir = strings.TrimSpace(string(top))
	if archive.Run() != nil {
		return ""
	}
	runIn(tb, dir, "tar", "-xf", "source.tar")
	require.NoError(tb, os.CopyFS(filepath.Join(dir, "testdata"), os.DirFS("testdata")))
	return dir
}

func runIn(tb testing.TB, dir string, args ...string) {
	tb.Helper()
	cmd := exec.CommandContext(tb.Context(), args[0], args[1:]...)
	cmd.Dir, cmd.Env = dir, append(os.Environ(), "GOWORK=off")
	output, err := cmd.CombinedOutput()
	require.NoError(tb, err, "%s", output)
}
