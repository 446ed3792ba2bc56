package main

import (
	"errors"
	"os"
	"testing"

	"github.com/openai/openai-go/v3"

	"github.com/paceline-go/paceline/examples/sdk/internal/sdktest"
)

func TestMain(m *testing.M) { os.Exit(sdktest.Main(m)) }

var sdk = sdktest.SDK{
	KeyVariable: "OPENAI_API_KEY", URLVariable: "OPENAI_BASE_URL", Path: "/v1",
	Model: "gpt-5.4-mini", OwnRetries: 2,
	Main: main, Ask: ask, Stream: stream,
	Status: func(err error) int {
		if e, ok := errors.AsType[*openai.Error](err); ok {
			return e.StatusCode
		}
		return 0
	},
}

func TestSDK(t *testing.T) { sdk.Test(t) }
