package control

import (
	"github.com/paceline-go/paceline/internal/bitmap"
	"github.com/paceline-go/paceline/internal/route"
)

// These have moved. New code uses their own packages.
type (
	Bitmap = bitmap.Bitmap // see package bitmap
	Health = route.Health  // see package route
	Outage = route.Outage  // see package route
)

// These have moved too.
const (
	BitmapSize  = bitmap.Size
	KeyRejected = route.KeyRejected
	QuotaSpent  = route.QuotaSpent
	LongPause   = route.LongPause
	Failing     = route.Failing
)
