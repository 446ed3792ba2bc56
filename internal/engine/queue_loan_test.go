package engine

import (
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/paceline-go/paceline/internal/store"
)

func TestCallOutlivesItsLender(t *testing.T) {
	onRigs(t, 10, map[string]int{"a": 1}, func(t *testing.T, r *rig) {
		in := r.instance()
		outer := WithPermit(t.Context(), r.hold(t.Context(), in, "a"))
		middle := r.hold(outer, in, "a")
		inner := WithPermit(outer, middle)
		first := r.hold(inner, in, "a")
		second := r.ask(inner, in, "a", store.Normal)

		r.release(middle)
		assert.False(t, second.ended.Load(), "the only slot is in use")
		r.release(first)
		assert.True(t, second.admitted(), "it should borrow from the outer permit")
	})
}

func TestLoanOfASlotIsNotKeptWithAnotherLender(t *testing.T) {
	onRigs(t, 10, map[string]int{"a": 1, "b": 1}, func(t *testing.T, r *rig) {
		in := r.instance()
		outer := WithPermit(t.Context(), r.hold(t.Context(), in, "b"))
		lender := r.hold(t.Context(), in, "a")
		unrelated := r.ask(t.Context(), in, "a", store.Normal)

		// With a distant store, the lender goes while the round that asks for the loan is under way.
		nested := r.begin(WithPermit(outer, lender), in, Request{Pool: store.Identity{Provider: "a"}, Priority: store.Normal})
		r.release(lender)
		assert.NotEqual(t, unrelated.admitted(), nested.admitted(), "exactly one may have the pool's slot")
	})
}
