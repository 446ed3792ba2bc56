// Anthropic paces the official Anthropic SDK. It needs ANTHROPIC_API_KEY, and heeds
// ANTHROPIC_BASE_URL.
package main

import (
	"context"
	"fmt"
	"io"
	"log"
	"net/http"
	"os"

	"github.com/anthropics/anthropic-sdk-go/v2"
	"github.com/anthropics/anthropic-sdk-go/v2/option"

	"github.com/paceline-go/paceline"
)

func main() {
	paced := &http.Client{Transport: &paceline.Transport{}}
	for _, call := range []func(context.Context, *http.Client, io.Writer) error{ask, stream} {
		if err := call(context.Background(), paced, os.Stdout); err != nil {
			log.Fatal(err)
		}
		fmt.Println()
	}
}

var question = anthropic.MessageNewParams{
	Model:     anthropic.ModelClaudeSonnet4_6,
	MaxTokens: 256,
	Messages:  []anthropic.MessageParam{anthropic.NewUserMessage(anthropic.NewTextBlock("Name a river."))},
}

func ask(ctx context.Context, paced *http.Client, out io.Writer) error {
	client := anthropic.NewClient(option.WithHTTPClient(paced))

	answer, err := client.Messages.New(ctx, question)
	if err != nil {
		return err
	}
	for _, block := range answer.Content {
		fmt.Fprint(out, block.Text)
	}
	return nil
}

func stream(ctx context.Context, paced *http.Client, out io.Writer) error {
	client := anthropic.NewClient(option.WithHTTPClient(paced))

	events := client.Messages.NewStreaming(ctx, question)
	defer events.Close() // a stream holds its slot until it ends or is closed
	for events.Next() {
		fmt.Fprint(out, events.Current().Delta.Text)
	}
	return events.Err()
}
