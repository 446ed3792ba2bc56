package redisstore

import (
	"cmp"
	"encoding/binary"
	"encoding/json"
	"errors"
	"math"
	"time"

	"github.com/paceline-go/paceline/internal/store"
)

var errBadReply = errors.New("redisstore: a script's reply is malformed")

// A packer writes what struct.unpack reads in Lua: I for a count, B for a small
// number or a flag, c8 for an ID, and d for all else.
type packer []byte

func (p packer) bytes() []byte                    { return p }
func (p packer) small(n uint8) packer             { return append(p, n) }
func (p packer) id(n uint64) packer               { return binary.BigEndian.AppendUint64(p, n) }
func (p packer) time(t store.Time) packer         { return p.number(float64(t)) }
func (p packer) inFlight(h store.InFlight) packer { return p.count(h[0]).count(h[1]).count(h[2]) }

func (p packer) duration(d time.Duration) packer { return p.time(store.Time(0).Add(d)) }

func (p packer) number(x float64) packer {
	return binary.LittleEndian.AppendUint64(p, math.Float64bits(x))
}

func (p packer) count(n int) packer {
	return binary.LittleEndian.AppendUint32(p, uint32(max(0, min(n, math.MaxInt32))))
}

func (p packer) flag(set bool) packer {
	if set {
		return p.small(1)
	}
	return p.small(0)
}

func (p packer) cost(c store.Cost) packer {
	for _, amount := range c {
		p = p.number(amount)
	}
	return p
}

// packInstance returns what a round's first request says of the instance.
func packInstance(first *store.SyncRequest) []byte {
	f := &first.Fleet
	return make(packer, 0, 80).id(uint64(first.ID)).number(float64(first.Seq)).
		duration((first.Timeout - first.Heartbeat) / 2).duration(first.Timeout).duration(first.Poll).
		inFlight(f.InFlight).inFlight(f.Guessed).count(f.Queued).count(f.Demand)
}

// packRequest returns the rest of a request, but for its identity and state.
func packRequest(request *store.SyncRequest) []byte {
	plan, f := &request.Plan, &request.Fleet
	p := make(packer, 0, 384).id(uint64(request.Key)).
		count(cmp.Or(f.Setting, f.Cap)).flag(f.Guess).count(totalOfAll(f)).
		inFlight(request.InFlight).count(request.Queued).number(float64(request.Version)).number(float64(request.NewVersion)).
		count(plan.Limit).count(cmp.Or(plan.Cap, store.NoCap)).count(plan.LowPriorityLimit).count(plan.LowPriorityTotal).
		flag(plan.Lifted).time(plan.Paused).
		number(float64(request.Refused)).count(request.Waiting).
		count(len(request.Demands)).count(len(plan.Buckets)).count(len(request.Settlements)).count(len(request.Observations))
	for _, d := range request.Demands {
		p = p.small(uint8(d.Priority)).flag(d.HasTotal).flag(d.HasSlot).flag(d.Warm).flag(d.Overtakes).cost(d.Cost)
	}
	for _, q := range plan.Buckets {
		p = p.small(q.ID).small(uint8(q.Unit)).flag(q.Waived).flag(q.Set).number(q.Capacity).number(q.Rate).number(float64(q.Period)).number(q.Reserve)
	}
	for _, s := range request.Settlements {
		p = p.small(s.Bucket).number(s.Amount)
	}
	for _, o := range request.Observations {
		p = p.small(o.Bucket).number(o.Debt).time(o.Reset).time(o.Stamp.Epoch).time(o.Stamp.At).cost(o.Stamp.Taken)
	}
	return p
}

// totalOfAll returns the limit on the calls of all instances together.
func totalOfAll(f *store.FleetUsage) int {
	if f.CountsAll && f.Cap > 0 {
		return f.Cap
	}
	return store.NoCap
}

// packIdentity returns a pool's query keys, followed by its identity as JSON.
func packIdentity(identity store.Identity) []byte {
	p := make(packer, 0, 160)
	for _, query := range identity.QueryKeys() {
		p = p.id(uint64(query))
	}
	text, _ := json.Marshal(identity) // strings cannot fail
	return append(p, text...)
}

// The reply to a round is two bytes, Joined and Repaired, and then for each request
// a packedResult and the pool's state. It is empty if the round was old.
type packedResult struct {
	Stale                    bool
	Obstacle                 store.Obstacle
	Bucket                   uint8
	Behind                   bool
	Granted, Peers, InFlight uint32
	Wait, Soonest            float64
	Version, Epoch, Now      float64
	Refused                  float64
	Taken                    store.Cost
	FleetPeers, FleetSize    uint32
	StateSize                uint32
}

func unpackResults(reply []byte, poll time.Duration, results []store.SyncResult) error {
	if len(reply) < 2 {
		return store.ErrOldRound
	}
	joined, repaired, rest := reply[0] == 1, reply[1] == 1, reply[2:]
	for i := range results {
		var p packedResult
		if !next(&rest, &p) || uint64(p.StateSize) > uint64(len(rest)) {
			return errBadReply
		}
		results[i] = store.SyncResult{
			Joined: joined, Repaired: repaired, Peers: int(p.Peers), FleetPeers: int(p.FleetPeers), FleetSize: int(p.FleetSize),
			Stale: p.Stale, Version: uint64(p.Version), Granted: int(p.Granted),
			Obstacle: p.Obstacle, Bucket: p.Bucket, Behind: p.Behind, Soonest: duration(p.Soonest),
			Wait: unround(duration(p.Wait), poll),
			Stamp: store.Stamp{
				Epoch: store.Time(p.Epoch), At: store.Time(p.Now),
				Taken: p.Taken, Refused: int(p.Refused), InFlight: int(p.InFlight),
			},
		}
		if p.StateSize > 0 {
			results[i].State, rest = rest[:p.StateSize:p.StateSize], rest[p.StateSize:]
		}
	}
	return nil
}

// unround returns poll for a wait that is poll, rounded up to the script's microseconds.
func unround(wait, poll time.Duration) time.Duration {
	if wait > poll && wait-poll < time.Microsecond {
		return poll
	}
	return wait
}

// duration converts microseconds, and saturates as [store.Time.Sub] does.
func duration(microseconds float64) time.Duration {
	return store.Time(min(microseconds, 1<<62)).Sub(0)
}
