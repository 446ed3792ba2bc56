package engine

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/paceline-go/paceline/internal/store"
)

// If it did, many new pools at once would cost the square of their number.
func TestLocatingAPoolWaitsForNoOther(t *testing.T) {
	onRigs(t, 10, map[string]int{"a": 1}, func(t *testing.T, r *rig) {
		in := r.instance()
		busy := r.begin(t.Context(), in, Request{Pool: store.Identity{Provider: "a"}})

		began := time.Now()
		found := in.Namer.Locate(t.Context(), store.Identity{Provider: "b"})
		assert.Equal(t, "b", found.Provider)
		assert.Zero(t, time.Since(began))

		r.settle()
		r.release(busy.permit)
	})
}
