package adaptive_test

import (
	"context"
	"fmt"
	"log"

	"github.com/paceline-go/paceline/adaptive"
)

func Example() {
	ctx := context.Background()
	pool := adaptive.Pool{Provider: "openai", Model: "gpt-4o", Preset: 16}

	var controller adaptive.Controller
	for range 3 {
		if err := controller.Record429(ctx, pool); err != nil {
			log.Fatal(err)
		}
		state, err := controller.State(ctx, pool)
		if err != nil {
			log.Fatal(err)
		}
		fmt.Printf("limit %d, risk of another 429 %.0f%%\n", state.EffectiveLimit, 100*state.Prediction.Probability)
	}
	// Output:
	// limit 8, risk of another 429 80%
	// limit 4, risk of another 429 100%
	// limit 1, risk of another 429 100%
}
