//go:build unix

package faults

import (
	"context"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"os"
	"strconv"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/paceline-go/paceline"
	"github.com/paceline-go/paceline/coordinator"
	_ "github.com/paceline-go/paceline/coordinator/redisstore"
	"github.com/paceline-go/paceline/internal/opaque"
	"github.com/paceline-go/paceline/internal/rig/testproc"
	"github.com/paceline-go/paceline/internal/store"
	"github.com/paceline-go/paceline/internal/store/filestore"
	"github.com/paceline-go/paceline/providerlimits"
	"github.com/paceline-go/paceline/resolver"
)

func TestMain(m *testing.M) {
	_ = flag.Set("test.parallel", "8") // most of these tests only wait; the command line still wins
	os.Exit(testproc.Main(m, map[string]func(*testproc.Child) error{"worker": work, "caller": callInALoop, "soak": soak, "spendAll": spendAll, "cancelMany": cancelMany}))
}

const (
	setupVariable = "PACELINE_FAULTS_SETUP"
	callerHeader  = "X-Caller"
	nobody        = 65534
)

// A setup is what a worker is told at its start.
type setup struct {
	Name, Provider string // the provider's host and port
	Path, URL      string
	Total, Pool    int // the caps on calls at once; 0 for none

	LockTimeout, Heartbeat, Timeout time.Duration
	RequireStore                    bool

	Clock        string // a file that says by how much the store's clock is off
	Unprivileged bool   // root can write anywhere, so be someone else
}

// config leaves a resolver no limits but the caps.
func (s *setup) config() resolver.Config {
	orNone := func(limit int) int {
		if limit == 0 {
			return resolver.Unlimited
		}
		return limit
	}
	return resolver.Config{
		MaxTotalLLM: orNone(s.Total),
		ProviderLimits: providerlimits.Config{Overrides: []providerlimits.Override{
			{Provider: "openai", Concurrency: orNone(s.Pool), RPM: providerlimits.Unlimited, TPM: providerlimits.Unlimited},
		}},
		Coordinator: coordinator.Config{
			Path: s.Path, URL: s.URL, Label: s.Name, RequireStore: s.RequireStore,
			LockTimeout: s.LockTimeout, HeartbeatInterval: s.Heartbeat, HeartbeatTimeout: s.Timeout,
		},
	}
}

func wrap(s store.Store) *coordinator.Store {
	return opaque.New[coordinator.Store](s)
}

// A program is the inside of a worker. It does as its parent says, and sends a
// line for everything that happens, whose first word is the kind.
type program struct {
	setup
	parent   *testproc.Child
	resolver *resolver.Resolver
	client   *http.Client
	room     syscall.Rlimit

	linger atomic.Bool // in the next step, until resume is closed
	resume chan struct{}
}

func work(parent *testproc.Child) error {
	p := &program{parent: parent, resume: make(chan struct{})}
	err := errors.Join(json.Unmarshal([]byte(os.Getenv(setupVariable)), &p.setup), syscall.Getrlimit(syscall.RLIMIT_FSIZE, &p.room))
	if err == nil && p.Unprivileged && os.Geteuid() == 0 {
		err = syscall.Setuid(nobody)
	}
	if err != nil {
		return err
	}
	config := p.config()
	config.ProviderLimits.Hosts = map[string]string{p.Provider: "openai"}
	config.OnEvent = p.report
	config.Logger = slog.New(slog.NewTextHandler(warnings{parent}, &slog.HandlerOptions{Level: slog.LevelWarn}))
	if p.Clock != "" {
		config.Coordinator.Store = wrap(filestore.New(filestore.Config{Dir: p.Path, LockTimeout: p.LockTimeout, Now: p.now}))
	}
	if p.resolver, err = resolver.New(config); err != nil {
		return err
	}
	p.client = &http.Client{Transport: &paceline.Transport{Resolver: p.resolver}}
	for err == nil {
		err = p.obey(parent.ReadLine())
	}
	return err
}

func (p *program) obey(line string) error {
	order, argument, _ := strings.Cut(line, " ")
	n, _ := strconv.Atoi(argument)
	switch order {
	case "call", "stream":
		for range n {
			go func() {
				p.conclude(post(context.Background(), p.client, "http://"+p.Provider, p.Name, order == "stream"))
			}()
		}
	case "churn":
		for i := range n {
			go func() { p.conclude(p.churn(i)) }()
		}
	case "drain":
		go func() { p.conclude(p.drain()) }()
	case "linger":
		p.linger.Store(true)
	case "resume":
		close(p.resume)
	case "fill-disk":
		return syscall.Setrlimit(syscall.RLIMIT_FSIZE, &syscall.Rlimit{Max: p.room.Max})
	case "free-disk":
		return syscall.Setrlimit(syscall.RLIMIT_FSIZE, &p.room)
	case "close":
		p.parent.Sendf("closed %v", p.resolver.Close())
	case "ping":
		p.parent.Send("pong")
	default:
		return fmt.Errorf("unknown order %q", line)
	}
	return nil
}

func (p *program) conclude(err error) {
	switch {
	case err == nil:
		p.parent.Send("done")
	case errors.Is(err, resolver.ErrNoStore):
		p.parent.Sendf("refused %q", err)
	default:
		p.parent.Sendf("failed %q", err)
	}
}

func (p *program) report(event resolver.Event) {
	switch event.(type) {
	case resolver.Queued:
		p.parent.Send("queued")
	case resolver.StoreLost:
		p.parent.Sendf("lost %v", event)
	case resolver.StoreBack:
		p.parent.Send("back")
	}
}

// now is the store's clock, which a step reads while it holds the lock.
func (p *program) now() time.Time {
	if p.linger.CompareAndSwap(true, false) {
		p.parent.Send("locked")
		<-p.resume
	}
	text, _ := os.ReadFile(p.Clock) // the clock is right until there is one
	offset, _ := time.ParseDuration(string(text))
	return time.Now().Add(offset)
}

// churn publishes and does tasks until the process is killed.
func (p *program) churn(loop int) error {
	for n := 0; ; n++ {
		id := fmt.Sprint(p.Name, "/", loop, "/", n)
		if err := p.resolver.Coordinator().Publish(context.Background(), coordinator.Task{ID: id, Payload: []byte(id)}); err != nil {
			return err
		}
		p.parent.Send("published " + id)
		if err := p.doTask(); err != nil && !errors.Is(err, coordinator.ErrNoTask) {
			return err
		}
	}
}

func (p *program) drain() error {
	for {
		err := p.doTask()
		if errors.Is(err, coordinator.ErrNoTask) {
			var status coordinator.Status
			if status, err = p.resolver.Coordinator().Status(context.Background()); err == nil && status.PendingTasks+status.ClaimedTasks == 0 {
				return nil
			}
			time.Sleep(10 * time.Millisecond)
		}
		if err != nil {
			return err
		}
	}
}

func (p *program) doTask() error {
	ctx := context.Background()
	claim, err := p.resolver.Coordinator().Take(ctx)
	if err != nil {
		return err
	}
	if err := post(ctx, p.client, "http://"+p.Provider, p.Name, false); err != nil {
		return err
	}
	p.parent.Sendf("did %s", claim.Payload)
	return claim.Done(ctx)
}

type warnings struct{ parent *testproc.Child }

func (w warnings) Write(line []byte) (int, error) {
	w.parent.Send("warning " + strings.TrimSpace(string(line)))
	return len(line), nil
}

const openAI = "https://api.openai.com" // only ever given to a simulated provider in memory

func send(ctx context.Context, client *http.Client, base, caller string, stream bool) (*http.Response, error) {
	body := fmt.Sprintf(`{"model":"gpt-4o","stream":%t,"messages":[{"role":"user","content":"Hello"}]}`, stream)
	req, err := http.NewRequestWithContext(ctx, http.MethodPost, base+"/v1/chat/completions", strings.NewReader(body))
	if err != nil {
		return nil, err
	}
	req.Header.Set("Content-Type", "application/json")
	req.Header.Set(callerHeader, caller)
	return client.Do(req)
}

// post makes one call and reads its answer.
func post(ctx context.Context, client *http.Client, base, caller string, stream bool) error {
	resp, err := send(ctx, client, base, caller, stream)
	if err != nil {
		return err
	}
	defer resp.Body.Close()
	if resp.StatusCode != http.StatusOK {
		return errors.New(resp.Status)
	}
	_, err = io.Copy(io.Discard, resp.Body)
	return err
}
