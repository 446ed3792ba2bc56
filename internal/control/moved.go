package control

import (
	"github.com/paceline-go/paceline/internal/bitmap"
	"github.com/paceline-go/paceline/internal/store"
)

// These have moved. New code uses their own packages.
type (
	Bitmap      = bitmap.Bitmap     // see package bitmap
	Corrections = store.Corrections // see package store
	Link        = store.Link        // see package store
)

// BitmapSize has moved to package bitmap.
const BitmapSize = bitmap.Size
