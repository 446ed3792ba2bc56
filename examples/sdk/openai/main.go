// Openai paces the official OpenAI SDK. It needs OPENAI_API_KEY, and heeds
// OPENAI_BASE_URL.
package main

import (
	"context"
	"fmt"
	"io"
	"log"
	"net/http"
	"os"

	"github.com/openai/openai-go/v3"
	"github.com/openai/openai-go/v3/option"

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

var question = openai.ChatCompletionNewParams{
	Model:    openai.ChatModelGPT5_4Mini,
	Messages: []openai.ChatCompletionMessageParamUnion{openai.UserMessage("Name a river.")},
}

func ask(ctx context.Context, paced *http.Client, out io.Writer) error {
	client := openai.NewClient(option.WithHTTPClient(paced))

	answer, err := client.Chat.Completions.New(ctx, question)
	if err != nil {
		return err
	}
	for _, choice := range answer.Choices {
		fmt.Fprint(out, choice.Message.Content)
	}
	return nil
}

func stream(ctx context.Context, paced *http.Client, out io.Writer) error {
	client := openai.NewClient(option.WithHTTPClient(paced))

	chunks := client.Chat.Completions.NewStreaming(ctx, question)
	defer chunks.Close() // a stream holds its slot until it ends or is closed
	for chunks.Next() {
		for _, choice := range chunks.Current().Choices {
			fmt.Fprint(out, choice.Delta.Content)
		}
	}
	return chunks.Err()
}
