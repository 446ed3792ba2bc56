package engine

import "github.com/paceline-go/paceline/internal/store"

// A tokenTurn counts the tokens that an instance has taken in its present turn in a pool.
//
// Instances take turns call by call. But while tokens bind, one that spent a turn on a small
// call would fall behind those that spend theirs on large ones. So a turn then lasts for as many
// tokens as the instance's largest recent call, and any excess counts toward the next.
type tokenTurn float64

// take counts a call, and reports whether the turn goes on after it.
func (t *tokenTurn) take(p *pool, cost *store.Cost) (goesOn bool) {
	if p.costUnit == store.Requests {
		*t = 0
		return false
	}
	length := tokenTurn(p.meter.Recent().Largest[p.costUnit])
	*t += tokenTurn(cost[p.costUnit])
	if *t < length {
		return true
	}
	*t = min(*t-length, length)
	return false
}
