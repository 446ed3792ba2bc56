package redisstore

import (
	"context"
	"embed"
	"errors"
	"fmt"
	"os"
	"strings"
	"sync"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/paceline-go/paceline/internal/store"
)

//go:embed lua/*.lua
var sources embed.FS

var (
	syncScript       = link("round", "bucket", "shortcut", "record", "fleet", "presence", "crowd", "crowd_line", "crowd_sweep", "pool", "gate", "claims", "sync")
	joinScript       = link("record", "fleet", "presence", "join")
	leaveScript      = link("record", "fleet", "presence", "crowd", "crowd_line", "leave")
	snapshotScript   = link("record", "fleet", "presence", "crowd", "snapshot")
	indexScript      = link("index")
	readScript       = link("read")
	pruneFleetScript = link("record", "fleet", "presence", "crowd", "prune_fleet")
	prunePoolsScript = link("record", "fleet", "presence", "crowd", "bucket", "pool", "prune_pools")
	publishScript    = link("record", "fleet", "crowd", "queue", "publish")
	claimScript      = link("record", "fleet", "presence", "crowd", "queue", "claim")
	finishScript     = link("record", "fleet", "queue", "finish")
	backlogScript    = link("record", "fleet", "presence", "crowd", "queue", "backlog")
	budgetsScript    = link("spending", "budgets")
	usageScript      = link("spending", "usage")
	recordsScript    = link("spending", "records")
)

// A script is put together when it is first used.
type script func() *redis.Script

// link joins files into one script, since those on Redis cannot import others.
func link(files ...string) script {
	return sync.OnceValue(func() *redis.Script {
		var text strings.Builder
		for _, file := range append([]string{"base"}, files...) {
			source, err := sources.ReadFile("lua/" + file + ".lua")
			if err != nil {
				panic(err)
			}
			text.Write(source)
		}
		return redis.NewScript(text.String())
	})
}

// run runs a script, which gets args from ARGV[2] on. It may outlast the call,
// so args must not be the caller's to change.
func (s *redisStore) run(ctx context.Context, script script, keys []string, args ...any) *redis.Cmd {
	return s.runBy(ctx, await, script, keys, args...)
}

// A runner runs work that talks to Redis: [await] or [directly].
type runner func(ctx context.Context, work func() error) error

func (s *redisStore) runBy(ctx context.Context, by runner, script script, keys []string, args ...any) *redis.Cmd {
	var wall store.Time
	if s.now != nil {
		wall = store.At(s.now())
	}
	args = append([]any{packer(nil).time(wall).duration(s.grace).flag(s.cluster != nil).count(s.large).bytes()}, args...)

	var cmd *redis.Cmd
	err := s.reach(ctx)
	if err == nil {
		err = by(ctx, func() error {
			cmd = script().Run(ctx, s.client, keys, args...)
			return cmd.Err()
		})
	}
	if err != nil {
		return redis.NewCmdResult(nil, s.failed(ctx, err))
	}
	return cmd
}

// failed takes note of an error, and puts it in the terms of the store.
func (s *redisStore) failed(ctx context.Context, err error) error {
	switch deadline, limited := ctx.Deadline(); {
	case isReply(err) && strings.Contains(err.Error(), ": newer format"):
		err = store.ErrNewerFormat
	case isReply(err):
	case ctx.Err() != nil:
		err = ctx.Err()
	case limited && !time.Now().Before(deadline):
		err = context.DeadlineExceeded // the connection saw it first
	case errors.Is(err, os.ErrDeadlineExceeded) && s.subscriptions.Load() > 0:
		// Redis is there, but slow. A probe would only cost it another connection.
	default:
		s.reachable.Store(false)
	}
	return fmt.Errorf("redisstore: %w", err)
}

// isReply reports whether an error came from Redis, rather than from the way to it.
func isReply(err error) bool {
	_, ok := errors.AsType[redis.Error](err)
	return ok
}

// reach finds out whether Redis is there, unless that is known. go-redis logs a
// line whenever it cannot dial for a command, but none for a subscription. So
// while Redis is down, only a subscription is tried.
func (s *redisStore) reach(ctx context.Context) error {
	if err := ctx.Err(); err != nil || s.reachable.Load() {
		return err
	}
	select {
	case s.probing <- struct{}{}:
	case <-ctx.Done():
		return ctx.Err()
	}
	return await(ctx, func() error {
		defer func() { <-s.probing }()
		if s.reachable.Load() {
			return nil
		}
		subscription, err := s.subscribe(ctx, s.keys.fleet)
		_ = subscription.Close() // it has served its purpose
		if isReply(err) {
			return nil // the command will tell whether that matters
		}
		return err
	})
}

// directly spares work the switch of goroutines that [await] costs.
func directly(_ context.Context, work func() error) error { return work() }

// punctual reports whether a client keeps to a context's deadline by itself, and
// has timeouts so short that it will not outlast a cancellation for long.
func punctual(client redis.UniversalClient) bool {
	const longest = 5 * time.Second
	c, ok := client.(*redis.Client)
	if !ok {
		return false
	}
	o := c.Options()
	return o.ContextTimeoutEnabled && min(o.ReadTimeout, o.WriteTimeout) > 0 && max(o.ReadTimeout, o.WriteTimeout) <= longest
}

// await runs work, but returns as soon as ctx ends, which a client does not by
// itself once it is waiting for an answer. The work then ends at the client's
// timeout, and the size of the client's pool bounds how much of it there can be.
func await(ctx context.Context, work func() error) error {
	if ctx.Done() == nil {
		return work()
	}
	done := make(chan error, 1)
	go func() { done <- work() }()
	select {
	case err := <-done:
		return err
	case <-ctx.Done():
		return ctx.Err()
	}
}
