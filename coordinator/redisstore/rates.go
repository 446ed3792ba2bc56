package redisstore

import (
	"context"
	"encoding/binary"
	"fmt"
	"math"
	"time"

	"github.com/paceline-go/paceline/internal/store"
)

var ratesScript = link("rates")

// refillSize is the length of a [store.Refill] in the script's arguments and replies.
const refillSize = 16

// SyncRates implements [store.Rates].
func (s *redisStore) SyncRates(ctx context.Context, requests []store.RateRequest) ([][]store.Refill, error) {
	keys, args := make([]string, len(requests)), make([]any, len(requests))
	for i, request := range requests {
		arg := appendRefills(nil, request.Settle)
		for _, demand := range request.Demands {
			arg = appendRefills(arg, demand.Cost, demand.Capacity, demand.Patience)
		}
		keys[i], args[i] = s.keys.rate+hex(request.Key), arg
	}
	replies, err := s.run(ctx, ratesScript, keys, args...).StringSlice()
	if err != nil {
		return nil, err
	}
	if len(replies) != len(requests) {
		return nil, fmt.Errorf("redisstore: got %d replies for %d rates", len(replies), len(requests))
	}
	waits := make([][]store.Refill, len(replies))
	for i, reply := range replies {
		waits[i] = readRefills([]byte(reply))
	}
	return waits, nil
}

func appendRefills(b []byte, amounts ...store.Refill) []byte {
	for _, amount := range amounts {
		b = binary.LittleEndian.AppendUint64(b, math.Float64bits(float64(amount.Requests)))
		b = binary.LittleEndian.AppendUint64(b, math.Float64bits(float64(amount.Tokens)))
	}
	return b
}

func readRefills(b []byte) (amounts []store.Refill) {
	read := func(b []byte) time.Duration {
		return time.Duration(math.Float64frombits(binary.LittleEndian.Uint64(b)))
	}
	for ; len(b) >= refillSize; b = b[refillSize:] {
		amounts = append(amounts, store.Refill{Requests: read(b), Tokens: read(b[8:])})
	}
	return amounts
}
