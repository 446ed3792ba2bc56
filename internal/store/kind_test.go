package store_test

import (
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/paceline-go/paceline/internal/store"
)

// The names are stored, so older releases must find the same.
func TestKindsKeepTheirStoredNames(t *testing.T) {
	pool := store.Identity{Provider: "openai", Model: "gpt-4o", Name: "long"}
	for _, c := range []struct {
		got, want store.Identity
		kind      store.Kind
	}{
		{pool, pool, store.KindPool},
		{store.SlotsRecord(4), store.Identity{Host: "4", Name: "slots"}, store.KindSlots},
		{store.ClaimRecord(255), store.Identity{Account: "ff", Name: "claim"}, store.KindClaim},
		{store.TargetRecord(pool, "a@b", "c"), store.Identity{Provider: "openai", Model: "gpt-4o", Account: "c", Name: "long@a@b"}, store.KindTarget},
	} {
		assert.Equal(t, c.want, c.got)
		assert.Equal(t, c.kind, c.got.Kind())
	}
	of, name := store.TargetRecord(pool, "a@b", "").Target()
	assert.Equal(t, pool, of)
	assert.Equal(t, "a@b", name)
}
