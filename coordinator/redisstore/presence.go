package redisstore

import (
	"context"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"sync/atomic"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/paceline-go/paceline/internal/store"
)

const (
	// reconnectGrace is how long a subscription may be missing before its
	// instance is taken for dead.
	reconnectGrace = 500 * time.Millisecond

	// pingAfter is how long a subscription may be silent before it is tested.
	pingAfter = 5 * time.Second

	// answerTimeout is how long Redis has to answer that test, or to confirm a subscription.
	answerTimeout = 5 * time.Second

	// The pause before subscribing again doubles, so that the first tries fall
	// within the grace. It grows further if Redis is slow, since each try is a new
	// connection, and if Redis answers but refuses.
	shortestPause       = 20 * time.Millisecond
	longestPause        = time.Second
	longestSlowPause    = 8 * time.Second
	longestRefusedPause = time.Minute
)

var errUnsubscribed = errors.New("redisstore: the subscription has ended")

// A listener keeps one instance subscribed to its channel.
type listener struct {
	id     store.ID
	member atomic.Pointer[member]
	stop   context.CancelFunc
	done   chan struct{}
}

type member struct {
	json string
	wake func(store.Key)
}

// Join implements [store.Store].
func (s *redisStore) Join(ctx context.Context, m store.Member, wake func(store.Key)) error {
	text, err := json.Marshal(m)
	if err != nil {
		return fmt.Errorf("redisstore: %w", err)
	}
	if err := s.reach(ctx); err != nil {
		return s.failed(ctx, err)
	}

	l, first := s.listenerFor(m.ID, &member{string(text), wake})
	if first == nil {
		return s.register(ctx, l, false)
	}
	select {
	case err = <-first:
	case <-ctx.Done():
		// In a stall, further Joins should wait for one probe rather than each dial.
		s.reachable.Store(false)
		err = s.failed(ctx, ctx.Err())
	}
	if err != nil {
		s.dismiss(m.ID)
	}
	return err
}

// listenerFor updates an instance's listener. If it has to start one, it also
// returns the channel that tells how its first attempt went.
func (s *redisStore) listenerFor(id store.ID, m *member) (*listener, <-chan error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if l := s.listeners[id]; l != nil {
		l.member.Store(m)
		return l, nil
	}
	ctx, stop := context.WithCancel(context.Background())
	l, first := &listener{id: id, stop: stop, done: make(chan struct{})}, make(chan error, 1)
	l.member.Store(m)
	s.listeners[id] = l
	go s.listen(ctx, l, first)
	return l, first
}

// dismiss tells an instance's listener to stop, and returns it if there is one.
func (s *redisStore) dismiss(id store.ID) *listener {
	s.mu.Lock()
	defer s.mu.Unlock()
	l := s.listeners[id]
	if l != nil {
		l.stop()
		delete(s.listeners, id)
	}
	return l
}

// Leave implements [store.Store].
func (s *redisStore) Leave(ctx context.Context, id store.ID) error {
	l := s.dismiss(id)
	err := s.run(ctx, leaveScript, []string{s.keys.fleet, s.keys.crowd, s.keys.order}, raw(id)).Err()
	if l != nil && err == nil {
		select {
		case <-l.done:
		case <-ctx.Done():
		}
	}
	return err
}

func (s *redisStore) register(ctx context.Context, l *listener, again bool) error {
	return s.run(ctx, joinScript, []string{s.keys.fleet}, raw(l.id), l.member.Load().json, again).Err()
}

// listen keeps an instance subscribed until ctx ends or the client is closed. It sends
// the outcome of its first attempt to first.
func (s *redisStore) listen(ctx context.Context, l *listener, first chan<- error) {
	defer close(l.done)

	// The last good subscription stays open until the next is confirmed. If Redis was only
	// slow to answer a ping, the instance then never looks dead to the others.
	var current *redis.PubSub
	defer func() { unsubscribe(current) }()

	var dropped bool // a subscription was lost, and the fleet has not been told
	for pause := shortestPause; ; pause *= 2 {
		next, err := s.subscribe(ctx, s.keys.channel(l.id))
		if err == nil {
			current, next = next, current
		}
		unsubscribe(next)

		// A user who may not subscribe can do without: waiters poll, and the
		// heartbeat tells who is alive.
		refused := isReply(err)
		if err == nil || refused {
			err = s.register(ctx, l, dropped)
		} else {
			err = s.failed(ctx, err)
		}
		if first != nil {
			first <- err
		}
		if err == nil {
			dropped = !refused
		}
		if err == nil && !refused {
			if first == nil {
				l.wake(0) // for the wake-ups that it has missed
			}
			began := time.Now()
			err = s.relay(ctx, current, l)
			if time.Since(began) > longestPause {
				pause = shortestPause
			}
		}
		first = nil

		pause = boundPause(pause, refused, err)
		if errors.Is(err, redis.ErrClosed) || !sleep(ctx, pause/2+rand.N(pause/2)) {
			return
		}
		if s.cluster != nil {
			s.cluster.ReloadState(ctx) // the slot may have moved
		}
	}
}

// boundPause limits the pause before the next subscription, by how the last one ended.
func boundPause(pause time.Duration, refused bool, err error) time.Duration {
	switch {
	case refused:
		return min(pause, longestRefusedPause)
	case errors.Is(err, os.ErrDeadlineExceeded):
		return min(max(pause, longestPause), longestSlowPause)
	default:
		return min(pause, longestPause)
	}
}

func unsubscribe(subscription *redis.PubSub) {
	if subscription != nil {
		_ = subscription.Close() // it is broken, or no longer wanted
	}
}

// sleep reports false if ctx ends first.
func sleep(ctx context.Context, d time.Duration) bool {
	select {
	case <-ctx.Done():
		return false
	case <-time.After(d):
		return true
	}
}

// subscribe returns once Redis has confirmed a subscription, which is to be
// closed even after an error.
func (s *redisStore) subscribe(ctx context.Context, channel string) (*redis.PubSub, error) {
	subscribe := s.client.Subscribe
	if s.cluster != nil {
		subscribe = s.client.SSubscribe
	}
	ctx, cancel := context.WithTimeout(ctx, answerTimeout)
	defer cancel()
	subscription := subscribe(ctx, channel)
	defer context.AfterFunc(ctx, func() { _ = subscription.Close() })()

	_, err := subscription.ReceiveTimeout(ctx, answerTimeout)
	if err != nil && ctx.Err() != nil {
		err = os.ErrDeadlineExceeded // not the closing that this caused
	}
	if err == nil || isReply(err) {
		s.reachable.Store(true)
	}
	return subscription, err
}

// relay passes on wake-ups until the subscription fails or ctx ends. It closes the
// subscription, unless that has only failed to answer in time.
func (s *redisStore) relay(ctx context.Context, subscription *redis.PubSub, l *listener) (err error) {
	defer context.AfterFunc(ctx, func() { unsubscribe(subscription) })()
	s.subscriptions.Add(1)
	defer s.subscriptions.Add(-1)

	for err == nil {
		err = s.relayOne(ctx, subscription, l)
	}
	if !errors.Is(err, os.ErrDeadlineExceeded) {
		unsubscribe(subscription)
	}
	return err
}

// relayOne waits for one message, and pings Redis if none comes.
func (s *redisStore) relayOne(ctx context.Context, subscription *redis.PubSub, l *listener) error {
	received, err := subscription.ReceiveTimeout(ctx, s.quiet)
	if errors.Is(err, os.ErrDeadlineExceeded) {
		if err = subscription.Ping(ctx); err == nil {
			received, err = subscription.ReceiveTimeout(ctx, s.patience)
		}
	}
	if err != nil {
		if ctx.Err() == nil {
			s.reachable.Store(false)
		}
		return err
	}

	switch message := received.(type) {
	case *redis.Pong:
		return nil
	case *redis.Message:
		if len(message.Payload) != idSize {
			return errUnsubscribed // the primary does not see this subscription
		}
		l.wake(store.Key(binary.BigEndian.Uint64([]byte(message.Payload))))
		return nil
	default:
		return errUnsubscribed // as when its slot moves
	}
}

func (l *listener) wake(pool store.Key) {
	if wake := l.member.Load().wake; wake != nil {
		wake(pool)
	}
}
