package redisstore

import (
	"context"
	"encoding/binary"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/paceline-go/paceline/internal/store"
)

// spendingKeys returns the keys for a script of spending.
func (s *redisStore) spendingKeys(names ...store.RecordName) []string {
	keys := []string{s.keys.spending}
	for _, name := range names {
		keys = append(keys, s.keys.spending+":"+string(name))
	}
	return keys
}

func (p packer) amounts(amounts ...store.Amount) packer {
	for _, a := range amounts {
		p = p.number(float64(a.Money)).number(float64(a.Tokens))
	}
	return p
}

func (p packer) text(s string) packer {
	return append(binary.LittleEndian.AppendUint16(p, uint16(len(s))), s...)
}

// SyncBudgets implements [store.Spending].
func (s *redisStore) SyncBudgets(ctx context.Context, req *store.BudgetRequest) (store.BudgetResult, error) {
	var reservations packer
	for _, r := range req.Reserve {
		reservations = reservations.amounts(r.Min, r.Max).count(len(r.Caps))
		for _, c := range r.Caps {
			reservations = reservations.count(c.Update).amounts(c.Cap)
		}
	}
	names, args := make([]store.RecordName, len(req.Updates)), []any{raw(req.ID), reservations.bytes()}
	for i, u := range req.Updates {
		names[i] = u.Record
		update := packer(nil).text(u.Name).number(float64(u.Seq)).amounts(u.Cap, u.Spent, u.Estimated, u.Reserved, u.Waiting)
		args = append(args, update.amounts(u.Jobs.Started, u.Jobs.Ended).flag(u.Jobs.Polled).bytes())
	}
	res, err := s.runBudgets(ctx, names, args...)
	if err == nil && len(res.Granted) != len(req.Reserve) {
		err = errBadReply
	}
	return res, err
}

// Balances implements [store.Spending].
func (s *redisStore) Balances(ctx context.Context, budgets []store.RecordName) (balances []store.Balance, _ error) {
	for batch := range slices.Chunk(budgets, poolsAtOnce) {
		res, err := s.runBudgets(ctx, batch, "", "")
		if err != nil {
			return nil, err
		}
		balances = append(balances, res.Balances...)
	}
	return balances, nil
}

func (s *redisStore) runBudgets(ctx context.Context, names []store.RecordName, args ...any) (r store.BudgetResult, _ error) {
	keys := s.spendingKeys(names...)
	reply, err := s.run(ctx, budgetsScript, keys, args...).StringSlice()
	if err != nil {
		return r, err
	}
	if len(reply) != 3*len(names)+1 {
		return r, errBadReply
	}
	for i, key := range keys[1:] {
		b, sums := store.Balance{Err: recordError(key, reply[3*i]), Name: reply[3*i+1]}, []byte(reply[3*i+2])
		for _, amount := range []*store.Amount{&b.Cap, &b.Spent, &b.Estimated, &b.Reserved, &b.Waiting, &b.Lapsed} {
			var pair [2]float64
			if !next(&sums, &pair) {
				return r, errBadReply
			}
			*amount = store.Amount{Money: int64(pair[0]), Tokens: int64(pair[1])}
		}
		r.Balances = append(r.Balances, b)
	}
	for _, granted := range reply[len(reply)-1] {
		r.Granted = append(r.Granted, granted == '1')
	}
	return r, nil
}

// recordError returns the error for the status that a script gives a record.
func recordError(key, status string) error {
	switch status {
	case "":
		return nil
	case "newer":
		return fmt.Errorf("redisstore: %q: %w", key, store.ErrNewerFormat)
	default:
		return fmt.Errorf("redisstore: %q: %w", key, store.ErrDamaged)
	}
}

// rowSeparator separates the names in the field of a row of usage. UTF-8 has no such byte.
const rowSeparator = "\xff"

func fieldOf(key store.UsageKey) string {
	return key.Provider + rowSeparator + key.Model + rowSeparator + key.Budget
}

// AddUsage implements [store.Spending].
func (s *redisStore) AddUsage(ctx context.Context, day store.RecordName, rows []store.UsageRow) (first bool, _ error) {
	args := []any{fieldOf(store.OtherModels)}
	for _, row := range rows {
		var counts packer
		for _, n := range row.Counts {
			counts = counts.number(float64(n))
		}
		args = append(args, fieldOf(row.UsageKey), counts.bytes())
	}
	reply, err := s.runUsage(ctx, day, args...)
	return slices.Equal(reply, []string{"first"}), err
}

// Usage implements [store.Spending].
func (s *redisStore) Usage(ctx context.Context, day store.RecordName) (rows []store.UsageRow, _ error) {
	fields, err := s.runUsage(ctx, day)
	for i := 0; i+1 < len(fields); i += 2 {
		names, value := strings.Split(fields[i], rowSeparator), []byte(fields[i+1])
		if len(names) != 3 {
			continue // the state
		}
		var counts [len(store.Counts{})]float64
		if !next(&value, &counts) {
			return nil, recordError(s.spendingKeys(day)[1], "damaged")
		}
		row := store.UsageRow{UsageKey: store.UsageKey{Provider: names[0], Model: names[1], Budget: names[2]}}
		for j, n := range counts {
			row.Counts[j] = int64(n)
		}
		rows = append(rows, row)
	}
	return rows, err
}

func (s *redisStore) runUsage(ctx context.Context, day store.RecordName, args ...any) ([]string, error) {
	keys := s.spendingKeys(day)
	reply, err := s.run(ctx, usageScript, keys, args...).StringSlice()
	if err != nil {
		return nil, err
	}
	if len(reply) == 0 {
		return nil, errBadReply
	}
	return reply[1:], recordError(keys[1], reply[0])
}

// ListRecords implements [store.Spending]. It uses no script, since passing a name for each
// customer through Lua would hold Redis up for longer.
func (s *redisStore) ListRecords(ctx context.Context) (names []store.RecordName, _ error) {
	var listed *redis.StringSliceCmd
	err := s.reach(ctx)
	if err == nil {
		err = await(ctx, func() error {
			listed = s.client.SMembers(ctx, s.keys.spending)
			return listed.Err()
		})
	}
	if err != nil {
		return nil, s.failed(ctx, err)
	}
	for _, entry := range listed.Val() {
		if name := store.RecordName(entry); name.Period() != "" {
			names = append(names, name)
		}
	}
	return names, nil
}

// DeleteRecords implements [store.Spending].
func (s *redisStore) DeleteRecords(ctx context.Context, names ...store.RecordName) error {
	return s.run(ctx, recordsScript, s.spendingKeys(names...), "delete").Err()
}

// Time implements [store.Spending].
func (s *redisStore) Time(ctx context.Context) (time.Time, error) {
	micros, err := s.run(ctx, recordsScript, s.spendingKeys(), "time").Int64()
	return time.UnixMicro(micros), err
}

func (s *redisStore) noteKeys(key store.NoteKey) []string {
	return []string{s.keys.spending, s.keys.spending + ":note:" + hex(key)}
}

// PutNote implements [store.Spending].
func (s *redisStore) PutNote(ctx context.Context, key store.NoteKey, note []byte) error {
	return s.run(ctx, recordsScript, s.noteKeys(key), "putNote", string(note), store.NoteRetention.Milliseconds()).Err()
}

// Note implements [store.Spending].
func (s *redisStore) Note(ctx context.Context, key store.NoteKey, take bool) ([]byte, error) {
	action := "readNote"
	if take {
		action = "takeNote"
	}
	note, err := s.run(ctx, recordsScript, s.noteKeys(key), action).Text()
	if note == "" {
		return nil, err
	}
	return []byte(note), nil
}

// DeleteNotes implements [store.Spending]. Their keys expire by themselves.
func (*redisStore) DeleteNotes(context.Context, time.Time) error { return nil }
