package route

import (
	"context"
	"time"

	"github.com/paceline-go/paceline/internal/dialect"
	"github.com/paceline-go/paceline/internal/store"
	"github.com/paceline-go/paceline/internal/store/memstore"
)

const (
	// originWait is how long an answer is held back for the store to hear of the ids in it.
	originWait = time.Second

	// How long an origin is remembered after its id was last seen. Responses are many, so
	// theirs is the shorter, and a full table gives them up before files and batches.
	responseLifetime = 30 * 24 * time.Hour
	objectLifetime   = 90 * 24 * time.Hour
)

// Origins knows which target has each object that was made through a route, such as a
// response or a file. It is safe for concurrent use.
type Origins struct {
	// WithStore runs a function on the fleet's store, or fails if that is out of reach.
	WithStore func(context.Context, func(context.Context, store.Store) error) error

	local memstore.Origins // those that this instance has seen made
}

func originKey(id string) store.Key { return store.Identity{Name: id}.Key() }

func minutes(t time.Time) uint32 { return uint32(t.Unix() / 60) }

// Remember tells the fleet which target has the objects with some ids. The instance keeps
// a copy, so that its own conversations outlast a store that is out of reach or wiped.
func (o *Origins) Remember(ids []string, target uint32) error {
	origins := make([]store.Origin, len(ids))
	for i, id := range ids {
		lifetime := objectLifetime
		if dialect.OfOneAnswer(id) {
			lifetime = responseLifetime
		}
		origins[i] = store.Origin{ID: originKey(id), Target: target, Expires: minutes(time.Now().Add(lifetime))}
	}
	ctx, cancel := context.WithTimeout(context.Background(), originWait)
	defer cancel()
	_ = o.local.Remember(ctx, origins) // it never fails
	return o.WithStore(ctx, func(ctx context.Context, s store.Store) error { return s.Remember(ctx, origins) })
}

// Recall returns the target that has the object with an id, if that is known.
func (o *Origins) Recall(ctx context.Context, id string) (target uint32, ok bool, err error) {
	key, now := originKey(id), minutes(time.Now())
	origin, _ := o.local.Recall(ctx, key) // it never fails
	if origin.Expires <= now {
		err = o.WithStore(ctx, func(ctx context.Context, s store.Store) (err error) {
			origin, err = s.Recall(ctx, key)
			return err
		})
	}
	return origin.Target, origin.Expires > now, err
}
