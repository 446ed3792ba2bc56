package coordinator

import (
	"cmp"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/paceline-go/paceline/internal/engine"
	"github.com/paceline-go/paceline/internal/env"
	"github.com/paceline-go/paceline/internal/store"
)

// Config holds a Coordinator's settings. Zero fields come from the variables
// named below, and then from the defaults.
type Config struct {
	// Store, URL and Path say where the shared state is; the first that is set
	// counts. URL (PI_COORDINATOR_URL) is "memory:" for this process alone, or
	// names a Redis if the program imports the redisstore package. Path
	// (PI_COORDINATOR_PATH) is a directory on a local disk, by default
	// ~/.pi-coordinator.
	Store *Store
	URL   string
	Path  string

	// Label names the instance in reports. The default is the program's name.
	Label string

	// PollInterval (PI_COORDINATOR_POLL_MS) is the longest that a waiting call
	// sleeps if it misses a wake-up. The default is 500 ms. In a fleet of more
	// than 64 instances, one far back in line may sleep ten times as long.
	PollInterval time.Duration

	// LockTimeout (PI_COORDINATOR_LOCK_TIMEOUT_MS) is how long the store may take
	// to answer before it counts as out of reach. The default is 10 s.
	LockTimeout time.Duration

	// An instance speaks every HeartbeatInterval (PI_HEARTBEAT_INTERVAL_MS), and
	// loses its slots after a silence of HeartbeatTimeout (PI_HEARTBEAT_TIMEOUT_MS).
	// That is for a frozen process: a dead one loses them at once. The defaults
	// are 15 s and 60 s.
	HeartbeatInterval time.Duration
	HeartbeatTimeout  time.Duration

	// DisableWorkStealing (PI_ENABLE_WORK_STEALING=false) keeps the instance to
	// the tasks that it published itself.
	DisableWorkStealing bool

	// RequireStore refuses calls while the store is out of reach. By default they
	// go on, at the instance's last known share.
	RequireStore bool

	// Logger gets a warning when something needs attention, and details at the
	// debug level. The default is slog.Default or, with PI_DEBUG_COORDINATOR, a
	// debug log on standard error.
	Logger *slog.Logger

	// IgnoreEnvironment reads no PI_* variable, so zero fields get the defaults.
	IgnoreEnvironment bool
}

// instanceConfig fills in and checks the settings, and opens the store.
func (c *Config) instanceConfig(vars *env.Coordinator) (engine.Config, error) {
	config := engine.Config{
		Poll:        cmp.Or(c.PollInterval, vars.Poll),
		LockTimeout: cmp.Or(c.LockTimeout, vars.LockTimeout),
		Heartbeat:   cmp.Or(c.HeartbeatInterval, vars.HeartbeatInterval),
		Timeout:     cmp.Or(c.HeartbeatTimeout, vars.HeartbeatTimeout),
		FailClosed:  c.RequireStore,
		Logger:      c.Logger,
		Member:      c.member(),
	}
	for _, d := range []struct {
		name  string
		value time.Duration
	}{{"PollInterval", config.Poll}, {"LockTimeout", config.LockTimeout}, {"HeartbeatInterval", config.Heartbeat}, {"HeartbeatTimeout", config.Timeout}} {
		if d.value < time.Millisecond || d.value > 365*24*time.Hour {
			return config, fmt.Errorf("coordinator: %s is %v; want 1ms to a year, or 0 for the default", d.name, d.value)
		}
	}
	if config.Timeout <= config.Heartbeat {
		return config, fmt.Errorf("coordinator: HeartbeatTimeout is %v; want more than the HeartbeatInterval of %v", config.Timeout, config.Heartbeat)
	}
	switch {
	case config.Logger != nil:
	case vars.Debug:
		config.Logger = slog.New(slog.NewTextHandler(os.Stderr, &slog.HandlerOptions{Level: slog.LevelDebug}))
	default:
		config.Logger = slog.Default()
	}
	var err error
	config.Store, config.OwnsStore, err = openStore(c, vars, config.LockTimeout)
	return config, err
}

func (c *Config) member() store.Member {
	host, _ := os.Hostname() // both are only for display
	var dir string
	if !c.IgnoreEnvironment { // Getwd reads PWD
		dir, _ = os.Getwd()
	}
	label := c.Label
	if label == "" && len(os.Args) > 0 {
		label = filepath.Base(os.Args[0])
	}
	clip := func(s string) string { return strings.ToValidUTF8(s[:min(len(s), store.MaxName)], "") }
	return store.Member{Label: clip(label), Host: clip(host), PID: os.Getpid(), Dir: clip(dir), Started: time.Now()}
}
