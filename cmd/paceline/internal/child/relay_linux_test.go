package child

import (
	"os"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestASignalToTheGroupIsKnownBehindAnother(t *testing.T) {
	program, err := os.FindProcess(os.Getpid()) // any process of this group will do
	require.NoError(t, err)
	r := newRelay()
	defer r.close()
	require.NoError(t, r.witness.cmd.Process.Signal(syscall.SIGTERM))
	<-r.witness.ended
	r.witness.endedAt = time.Now().Add(time.Hour) // so that its death is recent however slow the test is

	assert.Equal(t, []os.Signal{syscall.SIGUSR1}, r.missedBy(program, syscall.SIGUSR1, nil))
	assert.Empty(t, r.missedBy(program, syscall.SIGTERM, nil))
	assert.Equal(t, []os.Signal{syscall.SIGTERM}, r.missedBy(program, syscall.SIGTERM, nil), "a death explains one signal")
}
