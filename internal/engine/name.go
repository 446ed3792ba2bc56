package engine

import (
	"cmp"
	"context"
	"maps"
	"math"
	"strings"
	"time"

	"github.com/paceline-go/paceline/internal/control"
	"github.com/paceline-go/paceline/internal/dialect"
	"github.com/paceline-go/paceline/internal/store"
	"github.com/paceline-go/paceline/providerlimits"
)

// A Namer works out which pool a call or a query belongs to, by its name and by the links
// between pools (name_link.go). It admits nothing. It is safe for concurrent use.
type Namer struct {
	engine  *Engine
	aliases map[store.Identity]store.Identity // the answers of Locate; guarded by Engine.mu
}

func newNamer(e *Engine) *Namer {
	return &Namer{engine: e, aliases: make(map[store.Identity]store.Identity)}
}

// forgetLocked drops the aliases of the pools that the engine no longer keeps.
func (n *Namer) forgetLocked() {
	maps.DeleteFunc(n.aliases, func(_, id store.Identity) bool { return n.engine.queue.pools[id] == nil })
}

// clean makes an identity fit to be stored. Names that differ still differ.
func clean(id store.Identity) store.Identity {
	for _, field := range []*string{&id.Provider, &id.Host, &id.Account, &id.Model, &id.Name} {
		*field = store.CleanName(*field)
	}
	return id
}

// Canonical returns a query with its names as they are stored.
func Canonical(query store.Identity) store.Identity {
	query.Provider = providerlimits.Canonical(query.Provider)
	query.Host = strings.ToLower(query.Host)
	query.Account = dialect.AsAccount(query.Account)
	return clean(query)
}

// poolOf returns the pool for a name as a call gives it, and the account that the user
// has declared it to share. That is looked up by the key alone, whatever its scope.
func (n *Namer) poolOf(id store.Identity, credential string, scope dialect.Scope) (pool store.Identity, shared string) {
	account := credential
	if n.engine.Policy.SharedAs != nil {
		account, id.Model = n.engine.Policy.SharedAs(id.Provider, credential, id.Model)
	}
	id.Model = dialect.Undated(id.Provider, id.Model)
	switch {
	case dialect.IgnoresKey(id.Provider, id.Host):
		id.Account = ""
	case account != credential:
		shared = scope.Account(account)
	}
	return id, shared
}

// Name puts in req the pool of a call that the Transport makes.
func (n *Namer) Name(req *Request, c *dialect.Call) {
	id := store.Identity{Provider: c.Provider, Host: c.Host, Account: c.Account, Model: c.Model, Name: c.Lane}
	req.Pool, req.Shared = n.poolOf(id, c.Credential, c.Scope)
	req.Model = c.Model
	req.Older = store.Identity{Provider: c.Older.Provider, Host: c.Older.Host, Account: c.Older.Account, Model: c.Older.Model, Name: c.Older.Lane}
	if req.Older == req.Pool && req.Shared == "" {
		req.Older = store.Identity{}
	}
}

// NameQuery is Name for a call that is given as a query. See [Namer.Locate].
func (n *Namer) NameQuery(ctx context.Context, req *Request, query store.Identity) {
	found := n.Locate(ctx, query)
	req.Pool, req.Model = n.declared(found), query.Model
	if found != req.Pool {
		req.Older = found
	}
}

// declared returns the pool for a query, as far as that is known without the store.
func (n *Namer) declared(query store.Identity) store.Identity {
	id, shared := n.poolOf(query, query.Account, dialect.Scope{})
	id.Account = cmp.Or(shared, id.Account)
	return id
}

// Covers reports whether a pool may have calls to a model, which is "" for any.
func (n *Namer) Covers(id store.Identity, model string) bool {
	named := id
	named.Model = model
	a, b := n.declared(id).Model, n.declared(named).Model
	family := dialect.Family(id.Provider, a)
	return model == "" || strings.EqualFold(a, b) || family != "" && family == dialect.Family(id.Provider, b)
}

// Latest returns the fleet, and the pool that admits the calls of the most recently used
// of the pools that answer to a query, in which an empty host or account stands for any.
// If there is none, it returns an empty record of the pool that such a call would start,
// as it does with an error.
func (n *Namer) Latest(ctx context.Context, query store.Identity) (*store.Fleet, *store.Pool, error) {
	_ = n.engine.Flush(ctx) // if the context or the engine has ended, latest says so
	fleet, p, err := n.latest(ctx, Canonical(query), store.Store.Latest)
	for range maxLinks {
		s := control.Decode(p.State)
		target, ok := linkedTo(p.Identity, &s, p.Now)
		if err != nil || !ok {
			break
		}
		fleet, p, err = n.latest(ctx, target, store.Store.Latest)
	}
	return fleet, p, err
}

// A lookup is [store.Store.Latest], or [withoutFleet].
type lookup func(store.Store, context.Context, store.Identity) (store.Fleet, *store.Pool, error)

func withoutFleet(s store.Store, ctx context.Context, query store.Identity) (store.Fleet, *store.Pool, error) { //nolint:revive // the order of a method expression
	p, err := s.LatestPool(ctx, query)
	return store.Fleet{}, p, err
}

// latest is Latest without the links. If a pool has only an older name, it gives that.
func (n *Namer) latest(ctx context.Context, query store.Identity, look lookup) (*store.Fleet, *store.Pool, error) {
	e := n.engine
	now := store.At(time.Now())
	unused := &store.Pool{Identity: n.declared(query), Used: math.MinInt64, Clock: store.Clock{Wall: now, Now: now}}
	if query.Host == "" && query.Name == "" {
		unused.Identity.Host = dialect.MainHost(query.Provider)
	}
	if e.Closed() {
		return new(store.Fleet), unused, ErrClosed
	}
	if err := ctx.Err(); err != nil {
		return new(store.Fleet), unused, err
	}
	ctx, cancel := e.session.timeout(ctx)
	defer cancel()

	declared := n.declared(query)
	fleet, latest, err := look(e.session.current(), ctx, declared)
	keyDropped := declared.Account == "" && query.Account != ""
	if latest != nil && keyDropped && !dialect.IgnoresKey(query.Provider, latest.Identity.Host) {
		latest = nil // at that host the key does count
	}
	if latest == nil && err == nil && declared != query {
		fleet, latest, err = look(e.session.current(), ctx, query)
	}
	return &fleet, cmp.Or(latest, unused), err
}

// EditQuery is [Engine.Edit] for the pool that admits the calls of a query.
func (n *Namer) EditQuery(ctx context.Context, query store.Identity, edit control.Edit) error {
	e := n.engine
	id := n.declared(n.Locate(ctx, query))
	if _, _, err := n.linkOf(ctx, id); err != nil {
		return err
	}
	now := time.Now()
	e.mu.Lock()
	id = n.followLocked(e.poolLocked(id, now), now).id
	e.mu.Unlock()
	return e.Edit(ctx, id, edit)
}

// Locate returns the pool that a query stands for. It keeps to its first answer
// while that pool is in use, so that calls don't wander between accounts.
func (n *Namer) Locate(ctx context.Context, query store.Identity) store.Identity {
	e := n.engine
	e.mu.Lock()
	id, ok := n.aliases[query]
	if !ok {
		query = Canonical(query)
		id, ok = n.aliases[query]
	}
	e.mu.Unlock()
	if ok {
		return id
	}

	// The store knows every pool that has had a call, so there is no need to flush, which
	// would cost each of many new pools a wait for all the others. A store that is out of
	// reach has no pools to offer; admission will report it.
	_, latest, _ := n.latest(ctx, query, withoutFleet)

	e.mu.Lock()
	defer e.mu.Unlock()
	if first, ok := n.aliases[query]; ok {
		return first
	}
	// Sweeps drop the aliases of idle pools. The bound is for many queries of one pool.
	if ctx.Err() == nil && len(n.aliases) < 2*e.queue.sweepAt {
		n.aliases[query] = latest.Identity
	}
	return latest.Identity
}
