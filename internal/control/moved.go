package control

import (
	"github.com/paceline-go/paceline/internal/bitmap"
	"github.com/paceline-go/paceline/internal/route"
	"github.com/paceline-go/paceline/internal/store"
)

// These have moved. New code uses their own packages.
type (
	Bitmap      = bitmap.Bitmap     // see package bitmap
	Corrections = store.Corrections // see package store
	Health      = route.Health      // see package route
	Outage      = route.Outage      // see package route
	Link        = store.Link        // see package store
)

// These have moved too.
const (
	BitmapSize  = bitmap.Size
	KeyRejected = route.KeyRejected
	QuotaSpent  = route.QuotaSpent
	LongPause   = route.LongPause
	Failing     = route.Failing
)
