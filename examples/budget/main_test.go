package main

import (
	"strings"
	"testing"
	"testing/synctest"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/paceline-go/paceline/pacelinetest"
)

func TestRun(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var out strings.Builder
		costs := &bills{dollars: make(map[string]float64)}
		r := pacelinetest.NewResolver(t, config(costs))
		require.NoError(t, run(t.Context(), r, costs, &out))
		assert.Contains(t, out.String(), `budget "agents" has spent $1.00 of $1.00`)
		assert.Regexp(t, `\nacme spent \$0\.3\d\nglobex spent \$0\.3\d\ninitech spent \$0\.3\d\n$`, out.String())
	})
}
