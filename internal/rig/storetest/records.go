package storetest

import (
	"slices"
	"strings"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/paceline-go/paceline/internal/store"
)

// hostile is text that means something to a file system, Redis, Lua or a terminal.
var hostile = []string{
	"../../escape", "/", ".", `C:\con`, "a\x00b", "a", "A", "{tag}:*?[x]", "\r\n*1\r\n$4\r\nPING\r\n", `"]]'\`, "%s%n",
	"\x1b[2J", "模型\u202e🙂", " ", "1e3", "null", strings.Repeat("é", store.MaxName/2),
}

// prune gives a store that prunes only now and then several occasions.
func (w *world) prune(in *instance, awake ...*instance) {
	for range 3 {
		w.pass(61*time.Second, append(awake, in)...)
		require.NoError(w, in.Prune(w.Context()))
	}
}

func identities(snapshot store.Snapshot) (all []store.Identity) {
	for i := range snapshot.Pools {
		all = append(all, snapshot.Pools[i].Identity)
	}
	return all
}

var recordChecks = []check{
	{"an empty store can be read and pruned", func(w *world) {
		s := w.open()
		assert.NotEmpty(w, s.String())
		require.NoError(w, s.Prune(w.Context()))
		snapshot := w.look(s)
		assert.Empty(w, snapshot.Fleet.Rows)
		assert.Empty(w, snapshot.Members)
		assert.Empty(w, snapshot.Pools)
		assert.Empty(w, w.backlog(s))
	}},
	{"a snapshot shows an outsider the state as of now", func(w *world) {
		p, a := newPool("m", 2, tokenBucket), w.joinCapped(5)
		a.guess, a.demand = true, 4
		a.enqueue(p, 3, store.Demand{Priority: store.Low, Cost: store.Cost{store.Tokens: 300}})
		a.sync(p, write(9, "learned"))
		w.Advance(time.Second)

		snapshot := w.look(w.open())
		require.Len(w, snapshot.Fleet.Rows, 1)
		assert.Equal(w, store.Row{
			ID: a.id, InFlight: store.InFlight{0, 2, 0}, Guessed: store.InFlight{0, 2, 0}, Queued: 1, Limit: 5, Guess: true,
			Demand: 4, Seq: a.seq, Expires: store.At(Start.Add(timeout)),
		}, snapshot.Fleet.Rows[0])
		require.Len(w, snapshot.Pools, 1)
		record := snapshot.Pools[0]
		assert.Equal(w, store.At(Start.Add(time.Second)), record.Now)
		assert.Equal(w, store.At(Start), record.Used)
		assert.Equal(w, 2, record.Limit)
		assert.EqualValues(w, 9, record.Version)
		assert.Equal(w, "learned", string(record.State))
		require.Len(w, record.Rows, 1)
		assert.Equal(w, store.InFlight{0, 2, 0}, record.Rows[0].InFlight)
		assert.Equal(w, 1, record.Rows[0].Queued)
		a.owes(p, 500)
	}},
	{"a snapshot has the pools that were asked for", func(w *world) {
		p, q, a := newPool("p", 1), newPool("q", 1), w.join()
		a.ask(p, 1)
		a.ask(q, 1)
		snapshot, err := a.Snapshot(w.Context(), func(id store.Identity) bool { return id.Model == "q" })
		require.NoError(w, err)
		assert.Equal(w, []store.Identity{q.Identity}, identities(snapshot))
	}},
	{"a snapshot changes nothing, and is a copy", func(w *world) {
		p, a := newPool("m", 9, tokenBucket), w.join()
		a.spend(p, 500)
		before := w.look(a)
		w.Advance(time.Hour)
		later, err := a.Snapshot(w.Context(), everything)
		require.NoError(w, err)
		require.Len(w, later.Pools, 1)
		clear(later.Fleet.Rows)
		clear(later.Pools[0].Rows)
		clear(later.Pools[0].Buckets)
		w.Advance(-time.Hour)
		assert.Equal(w, before, w.look(a))
	}},
	{"a snapshot leaves out the dead", func(w *world) {
		p, a, b := newPool("m", 9), w.join(), w.join()
		a.ask(p, 1)
		b.ask(p, 1)
		w.kill(a)
		snapshot := w.look(b)
		assert.Equal(w, []store.ID{b.id}, ids(snapshot.Fleet.Rows))
		assert.Equal(w, []store.ID{b.id}, ids(b.record(p).Rows))
		assert.NotContains(w, snapshot.Members, a.id)
	}},
	{"rows are in order of ID, however many", func(w *world) {
		p, s := newPool("m", 99), w.open()
		var all []store.ID
		var in *instance
		for range 70 {
			in = w.joinOn(s)
			w.expect(in.ask(p, 1), 1, store.Clear)
			all = append(all, in.id)
		}
		slices.Sort(all)
		assert.Equal(w, all, ids(w.look(s).Fleet.Rows))
		assert.Equal(w, all, ids(in.record(p).Rows))
	}},
	{"joining again updates the member and keeps its slots", func(w *world) {
		p, a, b := newPool("m", 1), w.join(), w.join()
		a.ask(p, 1)
		for _, text := range hostile {
			member := store.Member{ID: a.id, Label: text, Host: text, PID: 42, Dir: text, Started: Start, Models: []string{text}}
			require.NoError(w, a.Join(w.Context(), member, a.wake))
			assert.Equal(w, member, w.look(b).Members[a.id])
		}
		w.expect(b.ask(p, 1), 0, store.PoolFull)
	}},
	{"any text names a pool of its own", func(w *world) {
		a := w.join()
		var all []store.Identity
		for _, text := range hostile {
			all = append(all, store.Identity{Provider: text}, store.Identity{Provider: text, Host: text, Account: text, Model: text, Name: text})
		}
		for _, id := range all {
			w.expect(a.ask(&pool{id, store.Plan{Limit: 1}}, 2), 1, store.PoolFull)
		}
		assert.ElementsMatch(w, all, identities(w.look(a)))
	}},
	{"idle pools are pruned, those with knowledge a day later", func(w *world) {
		bare, learned, busy, orphan := newPool("bare", 1), newPool("learned", 1), newPool("busy", 1), newPool("orphan", 1)
		a, dead := w.join(), w.join()
		a.ask(bare, 1)
		a.release(bare, 1)
		a.sync(learned, write(5, "knowledge"))
		a.ask(busy, 1)
		dead.ask(orphan, 1)
		w.kill(dead, a)
		w.prune(a)
		assert.Len(w, w.look(a).Pools, 4)

		w.pass(8*time.Minute, a)
		w.prune(a)
		assert.ElementsMatch(w, []store.Identity{learned.Identity, busy.Identity}, identities(w.look(a)))

		w.Advance(25 * time.Hour)
		w.prune(a)
		assert.Equal(w, []store.Identity{busy.Identity}, identities(w.look(a)))
		w.expect(w.join().ask(busy, 1), 0, store.PoolFull)
	}},
	{"an idle pool that has ramped up is kept for a day", func(w *world) {
		cold, warm, a := newPool("cold", 99), newPool("warm", 99), w.join()
		for p, calls := range map[*pool]int{cold: 15, warm: 16} {
			a.ask(p, calls)
			a.release(p, calls)
		}
		w.Advance(24 * time.Hour)
		w.prune(a)
		assert.Equal(w, []store.Identity{warm.Identity}, identities(w.look(a)))
		assert.Equal(w, 16.0, a.record(warm).Taken[store.Requests])

		w.Advance(time.Hour)
		w.prune(a)
		assert.Empty(w, w.look(a).Pools)
	}},
	{"a pool that another has pruned starts afresh", func(w *world) {
		p, a, b := newPool("m", 1), w.join(), w.join()
		old := a.ask(p, 1).Stamp
		a.release(p, 1)
		w.Advance(time.Hour)
		w.prune(b, a)
		stamp := w.expect(a.ask(p, 1), 1, store.Clear).Stamp
		assert.NotEqual(w, old.Epoch, stamp.Epoch)
		assert.Equal(w, 1.0, stamp.Taken[store.Requests])
		w.expect(b.ask(p, 1), 0, store.PoolFull)
	}},
}
