package coordinator

import (
	"github.com/paceline-go/paceline/internal/opaque"
	"github.com/paceline-go/paceline/internal/store"
)

// A Store is a place for shared state. Instances on the same Store, or on Stores
// for the same directory or Redis, form one fleet.
type Store struct{ storeBox }

type storeBox = opaque.Box[store.Store]
