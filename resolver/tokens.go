package resolver

import (
	"cmp"
	"fmt"
	"math"

	"github.com/paceline-go/paceline/internal/dialect"
)

// EstimateTokens guesses how many tokens a text makes, in any script: about one
// for four characters of English. Admission corrects its estimates by a ratio that
// it learns for each pool.
func EstimateTokens(text string) int { return dialect.EstimateText(text) }

// BatchSize returns how many calls of an average size fit in a minute's quota of
// tokens, less a margin: max(1, ⌊tpm × (1 − margin) ÷ averageTokens⌋). The margin
// is below 1; 0 means the default of 0.1, and [None] is accepted.
func BatchSize(tpm, averageTokens int, margin float64) (int, error) {
	if tpm < 1 || averageTokens < 1 {
		return 0, fmt.Errorf("resolver: a batch of %d-token calls under %d tokens a minute; want both to be positive", averageTokens, tpm)
	}
	if margin != None && !(margin >= 0 && margin < 1) {
		return 0, fmt.Errorf("resolver: the margin is %v; want less than 1, 0 for the default, or None", margin)
	}
	size := float64(tpm) * (1 - max(0, cmp.Or(margin, 0.1))) / float64(averageTokens)
	return max(1, int(min(size+1e-9, math.MaxInt32))), nil
}
