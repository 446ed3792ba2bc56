package redisstore

import (
	"context"
	"encoding/binary"
	"math"

	"github.com/paceline-go/paceline/internal/store"
)

// Publish implements [store.Queue].
func (s *redisStore) Publish(ctx context.Context, owner store.ID, tasks []store.Task) error {
	args := append(make([]any, 0, 2+3*len(tasks)), raw(owner), store.MaxTasks)
	for _, task := range tasks {
		args = append(args, task.ID, binary.BigEndian.AppendUint32(nil, invert(uint32(task.Priority))), string(task.Payload))
	}
	ok, err := s.run(ctx, publishScript, s.keys.queue, args...).Bool()
	if err == nil && !ok {
		return store.ErrTooManyTasks
	}
	return err
}

// invert turns a priority into a number that sorts the highest first, and back.
func invert(n uint32) uint32 { return n ^ math.MaxInt32 }

// Claim implements [store.Queue].
func (s *redisStore) Claim(ctx context.Context, claimant store.ID, token uint64, steal bool) (store.Claim, bool, error) {
	spared := -1
	if steal {
		spared = store.StealAbove
	}
	reply, err := s.run(ctx, claimScript, s.keys.queue, raw(claimant)+raw(token), spared).StringSlice()
	if err != nil || len(reply) == 0 {
		return store.Claim{}, false, err
	}
	if len(reply) != 3 || len(reply[0]) < 8 || len(reply[1]) < 4 {
		return store.Claim{}, false, errBadReply
	}
	name, rank, payload := []byte(reply[0]), []byte(reply[1]), []byte(reply[2])
	return store.Claim{
		Task:  store.Task{ID: string(name[8:]), Priority: int32(invert(binary.BigEndian.Uint32(rank))), Payload: payload},
		Owner: store.ID(binary.BigEndian.Uint64(name)), Claimant: claimant, Token: token,
	}, true, nil
}

// Finish implements [store.Queue].
func (s *redisStore) Finish(ctx context.Context, claim store.Claim, done bool) (bool, error) {
	return s.run(ctx, finishScript, s.keys.queue, raw(claim.Claimant)+raw(claim.Token), raw(claim.Owner)+claim.ID, done).Bool()
}

// Backlog implements [store.Queue].
func (s *redisStore) Backlog(ctx context.Context) (map[store.ID]store.Backlog, error) {
	reply, err := s.run(ctx, backlogScript, s.keys.queue).StringSlice()
	if err != nil {
		return nil, err
	}
	backlogs := make(map[store.ID]store.Backlog, len(reply))
	for _, text := range reply {
		var entry struct {
			Owner            store.ID
			Pending, Claimed uint32
		}
		if _, err := binary.Decode([]byte(text), binary.BigEndian, &entry); err != nil {
			return nil, errBadReply
		}
		backlogs[entry.Owner] = store.Backlog{Pending: int(entry.Pending), Claimed: int(entry.Claimed)}
	}
	return backlogs, nil
}
