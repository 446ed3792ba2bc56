// Goopenai paces the community SDK github.com/sashabaranov/go-openai. It needs
// OPENAI_API_KEY, and heeds OPENAI_BASE_URL.
package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"log"
	"net/http"
	"os"

	"github.com/sashabaranov/go-openai"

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

var question = openai.ChatCompletionRequest{
	Model:    "gpt-5.4-mini",
	Messages: []openai.ChatCompletionMessage{{Role: openai.ChatMessageRoleUser, Content: "Name a river."}},
}

func newClient(paced *http.Client) *openai.Client {
	config := openai.DefaultConfig(os.Getenv("OPENAI_API_KEY"))
	config.BaseURL = cmp.Or(os.Getenv("OPENAI_BASE_URL"), config.BaseURL)
	config.HTTPClient = paced
	return openai.NewClientWithConfig(config)
}

func ask(ctx context.Context, paced *http.Client, out io.Writer) error {
	answer, err := newClient(paced).CreateChatCompletion(ctx, question)
	if err != nil {
		return err
	}
	for _, choice := range answer.Choices {
		fmt.Fprint(out, choice.Message.Content)
	}
	return nil
}

func stream(ctx context.Context, paced *http.Client, out io.Writer) error {
	chunks, err := newClient(paced).CreateChatCompletionStream(ctx, question)
	if err != nil {
		return err
	}
	defer chunks.Close() // a stream holds its slot until it ends or is closed
	for {
		chunk, err := chunks.Recv()
		if errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		}
		for _, choice := range chunk.Choices {
			fmt.Fprint(out, choice.Delta.Content)
		}
	}
}
