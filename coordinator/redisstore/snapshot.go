package redisstore

import (
	"context"
	"encoding/json"
	"slices"
	"strconv"
	"strings"

	"github.com/redis/go-redis/v9"

	"github.com/paceline-go/paceline/internal/store"
	"github.com/paceline-go/paceline/internal/store/ledger"
)

// Snapshot implements [store.Store]. It reads the pools a moment after the
// fleet, and leaves out what is damaged.
func (s *redisStore) Snapshot(ctx context.Context, keep func(store.Identity) bool) (store.Snapshot, error) {
	return s.read(ctx, true, keep)
}

// read returns a snapshot. Given the arguments of a query for snapshot.lua, it may read
// only the pool that the index names.
func (s *redisStore) read(ctx context.Context, withFleet bool, keep func(store.Identity) bool, query ...any) (store.Snapshot, error) {
	args := append([]any{withFleet}, query...)
	reply, err := lists(s.run(ctx, snapshotScript, s.keys.round, args...))
	if err != nil {
		return store.Snapshot{}, err
	}
	if len(reply) < 5 || len(reply[0]) != 1 || len(reply[1])%2 != 0 || len(reply[2])%2 != 0 {
		return store.Snapshot{}, errBadReply
	}
	now, err := strconv.ParseInt(reply[0][0], 10, 64)
	if err != nil {
		return store.Snapshot{}, errBadReply
	}
	wall, fields, members, dead, pools := store.Time(now), reply[1], decodeCrowd(reply[2]), reply[3], reply[4]
	slices.Sort(dead)

	snapshot := store.Snapshot{Members: make(map[store.ID]store.Member)}
	alive := func(id store.ID) bool {
		_, isDead := slices.BinarySearch(dead, hex(id))
		return !isDead
	}
	for field := range slices.Chunk(fields, 2) {
		if field[0] == "state" {
			snapshot.Fleet = decodeFleet([]byte(field[1]))
		} else if m, ok := decodeMember(field[0], field[1]); ok && alive(m.ID) {
			snapshot.Members[m.ID] = m
		}
	}
	snapshot.Fleet.Rows = members.merge(0, snapshot.Fleet.Rows)
	ledger.View(&snapshot.Fleet, wall, alive)

	for batch := range slices.Chunk(s.keys.ofPools(pools), readsAtOnce) {
		records, err := lists(s.run(ctx, readScript, batch))
		if err != nil {
			return store.Snapshot{}, err
		}
		for _, record := range records {
			if len(record) != 3 {
				return store.Snapshot{}, errBadReply
			}
			p, ok := decodePool([]byte(record[0]))
			if !ok || json.Unmarshal([]byte(record[1]), &p.Identity) != nil || !keep(p.Identity) {
				continue
			}
			if record[2] != "" {
				p.State = []byte(record[2])
			}
			p.Rows = members.merge(p.Identity.Key(), p.Rows)
			ledger.AdvancePool(&p, &snapshot.Fleet, wall)
			snapshot.Pools = append(snapshot.Pools, p)
		}
	}
	indexed := len(reply) > 5
	if indexed && len(snapshot.Pools) < len(pools) {
		return s.read(ctx, withFleet, keep) // the index is wrong
	}
	return snapshot, nil
}

func decodeMember(field, value string) (m store.Member, ok bool) {
	digits, ok := strings.CutPrefix(field, "member:")
	id, err := strconv.ParseUint(digits, 16, 64)
	m.ID = store.ID(id)
	ok = ok && err == nil && json.Unmarshal([]byte(value), &m) == nil
	return m, ok
}

// lists returns a reply that is a list of lists of strings.
func lists(cmd *redis.Cmd) ([][]string, error) {
	items, err := cmd.Slice()
	if err != nil {
		return nil, err
	}
	all := make([][]string, len(items))
	for i, item := range items {
		all[i], err = redis.NewCmdResult(item, nil).StringSlice()
		if err != nil {
			return nil, errBadReply
		}
	}
	return all, nil
}
