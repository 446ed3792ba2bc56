package testproc

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"
)

const (
	loopback        = "127.0.0.1"
	requireVariable = "PACELINE_REQUIRE_REDIS"
	serverVariable  = "PACELINE_REDIS_SERVER"

	// startAttempts allows for a free port being taken before the server binds it.
	startAttempts = 5
)

// A RedisServer is a real redis-server on loopback that saves nothing.
type RedisServer struct {
	Addr string // host:port, the same after Restart
	URL  string // redis://host:port

	t             testing.TB
	binary, dir   string
	args          []string
	port, busPort string // busPort in a cluster only
	program       *program
}

// Redis starts a server on a free port and returns once it is ready. args are further
// arguments, such as "--requirepass", "secret".
//
// The environment variable PACELINE_REDIS_SERVER names another program to run, such as
// valkey-server. If the server is not installed the test is skipped, or fails if that variable
// or PACELINE_REQUIRE_REDIS is set.
func Redis(tb testing.TB, args ...string) *RedisServer {
	tb.Helper()
	return startRedis(tb, false, args)
}

func startRedis(tb testing.TB, clustered bool, args []string) *RedisServer {
	tb.Helper()
	chosen := os.Getenv(serverVariable)
	binary, err := exec.LookPath(cmp.Or(chosen, "redis-server"))
	if err != nil {
		if chosen != "" {
			tb.Fatalf("testproc: %s: %v", serverVariable, err)
		}
		if os.Getenv(requireVariable) != "" {
			tb.Fatalf("testproc: %s is set, but redis-server is not installed: %v", requireVariable, err)
		}
		tb.Skip("testproc: this test needs redis-server, which is not on the PATH")
	}
	s := &RedisServer{t: tb, binary: binary, dir: tb.TempDir(), args: args}
	tb.Cleanup(func() {
		if s.program != nil {
			s.Kill()
		}
	})
	s.start(func() {
		s.port = freePort(tb)
		if clustered {
			s.busPort = freePort(tb)
		}
	})
	s.Addr = net.JoinHostPort(loopback, s.port)
	s.URL = "redis://" + s.Addr
	return s
}

func freePort(tb testing.TB) string {
	tb.Helper()
	l, err := new(net.ListenConfig).Listen(context.Background(), "tcp", loopback+":0")
	if err != nil {
		tb.Fatalf("testproc: finding a free port: %v", err)
	}
	defer l.Close()
	return strconv.Itoa(l.Addr().(*net.TCPAddr).Port)
}

// start runs the server, calling prepare before each attempt.
func (s *RedisServer) start(prepare func()) {
	s.t.Helper()
	for attempt := 1; ; attempt++ {
		prepare()
		p := launch(s.t, "redis-server", s.command())
		s.program = p
		// The log is asked, not the port, where someone else's server might answer.
		p.await("ready", func() bool {
			return p.hasExited() || strings.Contains(p.log.String(), "Ready to accept connections")
		})
		if !p.hasExited() {
			return
		}
		if attempt == startAttempts || !strings.Contains(p.log.String(), "already in use") {
			p.fatalf("did not start")
		}
		time.Sleep(100 * time.Millisecond)
	}
}

func (s *RedisServer) command() *exec.Cmd {
	// The last setting wins, so the caller's cannot move the server or silence its log.
	args := slices.Concat([]string{"--save", "", "--appendonly", "no"}, s.args, []string{
		"--bind", loopback, "--port", s.port, "--dir", s.dir, "--daemonize", "no", "--logfile", "", "--loglevel", "notice",
	})
	if s.busPort != "" {
		args = append(args, "--cluster-enabled", "yes", "--cluster-port", s.busPort)
	}
	return exec.Command(s.binary, args...) //nolint:noctx // t.Context ends before cleanups, which may still need the server
}

// Kill sends SIGKILL and returns once the server is gone.
func (s *RedisServer) Kill() {
	s.t.Helper()
	s.program.kill()
}

// Restart kills the server if it is running, and starts an empty one on the same port.
// A cluster node keeps its slots.
func (s *RedisServer) Restart() {
	s.t.Helper()
	s.Kill()
	// SAVE and replication write a snapshot even with saving turned off.
	if err := os.RemoveAll(filepath.Join(s.dir, "dump.rdb")); err != nil {
		s.t.Fatalf("testproc: %v", err)
	}
	s.start(func() {})
}

// Stop sends SIGSTOP and returns once the server is frozen: connections still open, but get no
// answer. It skips the test on a system without that signal.
func (s *RedisServer) Stop() {
	s.t.Helper()
	s.program.stop()
}

// Continue undoes Stop.
func (s *RedisServer) Continue() {
	s.t.Helper()
	s.program.resume()
}

// Do sends one inline command, such as "SCRIPT FLUSH", and returns the reply as text: empty
// for nil. An error reply or an array fails the test.
func (s *RedisServer) Do(command string) string {
	s.t.Helper()
	if s.program.hasExited() {
		s.program.fatalf("%s: the server is not running", command)
	}
	reply, err := ask(s.Addr, command)
	if err != nil {
		s.program.fatalf("%s: %v", command, err)
	}
	return reply
}

// CPU returns the processor time that the server has used. Unlike the time that its commands
// take, that changes little on a busy machine.
func (s *RedisServer) CPU() (used time.Duration) {
	s.t.Helper()
	for line := range strings.Lines(s.Do("INFO cpu")) {
		name, seconds, _ := strings.Cut(strings.TrimSpace(line), ":")
		if part, err := time.ParseDuration(seconds + "s"); err == nil && (name == "used_cpu_sys" || name == "used_cpu_user") {
			used += part
		}
	}
	return used
}

func ask(addr, command string) (string, error) {
	dialer := net.Dialer{Timeout: patience}
	conn, err := dialer.DialContext(context.Background(), "tcp", addr)
	if err != nil {
		return "", err
	}
	defer conn.Close()
	if err := conn.SetDeadline(time.Now().Add(patience)); err != nil {
		return "", err
	}
	if _, err := io.WriteString(conn, command+"\r\n"); err != nil {
		return "", err
	}

	r := bufio.NewReader(conn)
	line, err := r.ReadString('\n')
	if err != nil {
		return "", err
	}
	switch text := strings.TrimSpace(line[1:]); line[0] {
	case '+', ':':
		return text, nil
	case '-':
		return "", errors.New(text)
	case '$':
		size, err := strconv.Atoi(text)
		if err != nil || size < 0 {
			return "", err
		}
		bulk := make([]byte, size)
		_, err = io.ReadFull(r, bulk)
		return string(bulk), err
	default:
		return "", fmt.Errorf("cannot read the reply %q", line)
	}
}
