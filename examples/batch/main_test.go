package main

import (
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/paceline-go/paceline/pacelinetest"
)

func TestRun(t *testing.T) {
	for _, outage := range []time.Duration{5 * time.Second, 15 * time.Second, 10 * time.Minute} {
		synctest.Test(t, func(t *testing.T) {
			var out strings.Builder
			line := new(progress)
			r := pacelinetest.NewResolver(t, config(line))
			require.NoError(t, run(t.Context(), r, line, outage, &out), outage)
			assert.Regexp(t, `\r *\d+/100 \S+: rate limited, retrying in 1(\.\d+)?s`, out.String())
			assert.Regexp(t, `\r [123]\d/100 \S+: admitted after \d`, out.String())
			assert.Regexp(t, `^[^\n]*\r100/100 done *\n$`, out.String())
		})
	}
}
