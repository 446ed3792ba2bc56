package hidden

import (
	"time"

	"github.com/paceline-go/paceline/internal/bitmap"
	"github.com/paceline-go/paceline/internal/store"
)

// Surprises are doubted until doubtTime has passed without one, or the last
// doubtSpan attempts have all been refused.
const (
	doubtTime = 3 * time.Minute
	doubtSpan = bitmap.Size / 2
)

// Doubts reports whether there has lately been a surprise, and a call was accepted after it.
func (a *Alarm) Doubts(at *store.Stamp) bool {
	sentSince := at.Attempt() - a.Surprised - 1
	refusedSince := a.Refused.Between(a.Newest-at.Attempt()+1, a.Newest-a.Surprised)
	return at.At.Sub(a.SurprisedAt) < doubtTime && int64(refusedSince) < sentSince
}

// NoteSurprise records a surprise, which was doubted or believed.
func (a *Alarm) NoteSurprise(attempt int64, doubted bool, now store.Time) {
	if doubted {
		attempt = max(a.Surprised, attempt-doubtSpan)
	}
	a.Surprised, a.SurprisedAt = attempt, now
}
