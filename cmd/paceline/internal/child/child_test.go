//go:build linux || windows

package child

import (
	"bufio"
	"fmt"
	"io"
	"os"
	"os/exec"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

const role = "PACELINE_TEST_CHILD_ROLE"

func TestMain(m *testing.M) {
	switch os.Getenv(role) {
	case "run":
		_, _ = Run(os.Args[:1], append(os.Environ(), role+"=program"), nil)
	case "program":
		time.Sleep(time.Second) // Windows ties it only once it has started
		fmt.Println("started")
		time.Sleep(20 * time.Second)
		fmt.Println("survived")
	default:
		m.Run()
	}
}

func TestAProgramDiesWithItsRun(t *testing.T) {
	run := exec.CommandContext(t.Context(), os.Args[0])
	run.Env = append(os.Environ(), role+"=run")
	pipe, err := run.StdoutPipe()
	require.NoError(t, err)
	require.NoError(t, run.Start())
	output := bufio.NewReader(pipe)
	_, err = output.ReadString('\n')
	require.NoError(t, err)

	require.NoError(t, run.Process.Kill())
	rest, _ := io.ReadAll(output)
	assert.Empty(t, string(rest))
	assert.Error(t, run.Wait())
}
