package main

import (
	"flag"
	"fmt"
	"slices"
	"strings"

	"github.com/paceline-go/paceline/internal/plain"
	"github.com/paceline-go/paceline/providerlimits"
)

// didYouMean returns the end of a sentence about an unknown word, or "" if no known one is close.
func didYouMean(word string, known []string) string {
	nearest, ok := plain.Nearest(word, known)
	if !ok {
		return ""
	}
	return fmt.Sprintf("; did you mean %q?", nearest)
}

// nearestFlag is didYouMean for the error of an unknown flag, which has only its text to go by.
func nearestFlag(flags *flag.FlagSet, err error) string {
	_, typed, unknown := strings.Cut(err.Error(), "not defined: ")
	if !unknown {
		return ""
	}
	var names []string
	flags.VisitAll(func(f *flag.Flag) { names = append(names, "--"+f.Name) })
	return didYouMean("-"+typed, names)
}

// presetProviders returns the names of the providers that have presets.
func presetProviders() (names []string) {
	for _, preset := range providerlimits.Presets() {
		if !slices.Contains(names, preset.Provider) {
			names = append(names, preset.Provider)
		}
	}
	return names
}
