package redisstore

import (
	"encoding/binary"
	"slices"

	"github.com/paceline-go/paceline/internal/store"
)

// A memberRow is the row of a member of the crowd (see lua/crowd.lua), in a pool or in the
// fleet. It is stored under "r", the pool's Key and the member's ID. A row in the fleet has
// the zero Key, and is followed by the Keys of the pools in which the member has rows.
type memberRow struct {
	Waiting           uint32
	Priority          store.Priority
	Parked            bool
	Due, Ticket       float64
	Pool              bigEndian
	Cost              store.Cost
	Line              [18]byte // the kind of waiter, in a pool
	InFlight, Guessed counts
	Demand            uint32
	Queued, Limit     uint32
	Guess             bool
	Seq, Expires      float64
	Leaving           bool // the fleet has shrunk, and its rows are moving back to the records
}

// A crowd holds the members' rows by pool, and those in the fleet under the zero Key.
type crowd map[store.Key][]store.Row

// decodeCrowd reads the names and values of the crowd's hash, and leaves out what is damaged.
func decodeCrowd(fields []string) crowd {
	c := make(crowd)
	for field := range slices.Chunk(fields, 2) {
		name, value := []byte(field[0]), []byte(field[1])
		var stored memberRow
		if len(name) != 1+2*idSize || name[0] != 'r' || !next(&value, &stored) {
			continue
		}
		key := store.Key(binary.BigEndian.Uint64(name[1:]))
		c[key] = append(c[key], stored.row(key, bigEndian(name[1+idSize:])))
	}
	return c
}

func (m *memberRow) row(key store.Key, id bigEndian) store.Row {
	head := rowHead{ID: id, Waiting: m.Waiting, Priority: m.Priority, Parked: m.Parked, Due: m.Due, InFlight: m.InFlight}
	r := head.row(m.Ticket, m.Queued, m.Limit)
	if key != 0 {
		r.Place.Cost = m.Cost
		return r
	}
	r.Guessed, r.Guess, r.Demand = m.Guessed.inFlight(), m.Guess, int(m.Demand)
	r.Seq, r.Expires, r.Place.Pool = uint64(m.Seq), store.Time(m.Expires), store.Key(m.Pool.value())
	return r
}

// merge returns a record's rows with the members' own in place of summaries and seats.
func (c crowd) merge(key store.Key, rows []store.Row) []store.Row {
	rows = slices.DeleteFunc(rows, func(r store.Row) bool { return isSummary(r.ID) })
	seats := make(map[store.ID]int, len(rows))
	for i := range rows {
		seats[rows[i].ID] = i
	}
	for _, own := range c[key] {
		i, seated := seats[own.ID]
		if !seated {
			rows = append(rows, own)
			continue
		}
		if rows[i].Place.Waiting > 0 {
			own.Place = rows[i].Place // others may have woken it
		}
		rows[i] = own
	}
	sortRows(rows)
	return rows
}

// isSummary recognizes what summaryID in lua/base.lua returns.
func isSummary(id store.ID) bool { return id>>16 == 1<<48-1 && id%2 == 0 }
