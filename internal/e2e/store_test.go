package e2e_test

import (
	"context"
	"errors"
	"io"
	"log/slog"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/paceline-go/paceline"
	"github.com/paceline-go/paceline/coordinator"
	"github.com/paceline-go/paceline/internal/opaque"
	"github.com/paceline-go/paceline/internal/store"
	"github.com/paceline-go/paceline/internal/store/memstore"
	"github.com/paceline-go/paceline/resolver"
)

// An unsteadyStore is a store in memory that a test can slow down or break.
type unsteadyStore struct {
	memstore.Store
	trip   atomic.Int64 // a time.Duration
	broken atomic.Bool
}

func (s *unsteadyStore) Sync(ctx context.Context, requests []store.SyncRequest, results []store.SyncResult) error {
	trip := time.Duration(s.trip.Load())
	switch {
	case s.broken.Load():
		return errors.New("the store is broken")
	case trip > 0 && requests[0].NoWait:
		return store.ErrWouldBlock
	}
	time.Sleep(trip)
	return s.Store.Sync(ctx, requests, results)
}

func (s *unsteadyStore) config() resolver.Config {
	shared := opaque.New[coordinator.Store](store.Store(s))
	return resolver.Config{Coordinator: coordinator.Config{Store: shared, Logger: slog.New(slog.DiscardHandler)}}
}

// The stream's end is told to the store by its reader, who thus delivers the event.
func TestAHookMayCloseTheStreamThatCausedItsEvent(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var body io.ReadCloser
		s, closed := new(unsteadyStore), false
		config := s.config()
		config.OnEvent = func(e resolver.Event) {
			if _, lost := e.(resolver.StoreLost); lost {
				closed = assert.NoError(t, body.Close())
			}
		}
		r, err := resolver.New(config)
		require.NoError(t, err)
		defer r.Close()

		base := streaming([]step{{text: contentEvent}, {after: time.Millisecond, text: contentEvent}})
		resp, err := (&paceline.Transport{Resolver: r, Base: base}).RoundTrip(chat(t.Context()))
		require.NoError(t, err)
		defer resp.Body.Close()
		body = resp.Body
		synctest.Wait()
		s.broken.Store(true)
		_, err = io.ReadAll(body)
		assert.NoError(t, err)
		assert.True(t, closed)
	})
}
