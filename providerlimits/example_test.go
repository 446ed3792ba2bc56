package providerlimits_test

import (
	"fmt"
	"log"

	"github.com/paceline-go/paceline/providerlimits"
)

func ExampleResolveLimits() {
	limits, err := providerlimits.ResolveLimits("anthropic", "claude-sonnet-4-20250514", "pro")
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(limits.RPM, "a minute,", limits.Concurrency, "at once")
	fmt.Println(limits.Source)
	// Output:
	// 1000 a minute, 4 at once
	// https://platform.claude.com/docs/en/api/rate-limits (2026-08-22)
}

// The file is the one shown in the package's documentation.
func Example_limitsFile() {
	table, err := providerlimits.New(providerlimits.Config{
		File:      "testdata/limits.json",
		Overrides: []providerlimits.Override{{Provider: "openai", Model: "gpt-4o", Concurrency: 32}},
	})
	if err != nil {
		log.Fatal(err)
	}
	limits, err := table.Resolve(table.ProviderOf("llm.example.com"), "gpt-4o", "")
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println("TPM", limits.TPM, "from", limits.TPMOrigin.Kind)
	fmt.Println("concurrency", limits.Concurrency, "from", limits.ConcurrencyOrigin.Kind)
	// Output:
	// TPM 800000 from file
	// concurrency 32 from code
}

func ExampleVariable() {
	fmt.Println(providerlimits.Variable("openai", "gpt-4o-2024-08-06", providerlimits.RPM))
	fmt.Println(providerlimits.Variable("anthropic", "claude-3.5-sonnet", providerlimits.RPM))
	fmt.Println(providerlimits.Variable("localhost:11434", "", providerlimits.Concurrency))
	// Output:
	// PI_PROVIDER_LIMIT_OPENAI_GPT4O_RPM
	// PI_PROVIDER_LIMIT_ANTHROPIC_CLAUDE35SONNET_RPM
	// PI_PROVIDER_LIMIT_LOCALHOST11434_CONCURRENCY
}
