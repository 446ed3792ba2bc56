package main

import (
	"errors"
	"os"
	"testing"

	"github.com/anthropics/anthropic-sdk-go/v2"

	"github.com/paceline-go/paceline/examples/sdk/internal/sdktest"
)

func TestMain(m *testing.M) { os.Exit(sdktest.Main(m)) }

var sdk = sdktest.SDK{
	KeyVariable: "ANTHROPIC_API_KEY", URLVariable: "ANTHROPIC_BASE_URL",
	Model: "claude-sonnet-4-6", OwnRetries: 2,
	Main: main, Ask: ask, Stream: stream,
	Status: func(err error) int {
		if e, ok := errors.AsType[*anthropic.Error](err); ok {
			return e.StatusCode
		}
		return 0
	},
}

func TestSDK(t *testing.T) { sdk.Test(t) }
