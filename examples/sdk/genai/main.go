// Genai paces Google's SDK for Gemini. It needs GEMINI_API_KEY, and heeds
// GOOGLE_GEMINI_BASE_URL.
package main

import (
	"context"
	"fmt"
	"io"
	"log"
	"net/http"
	"os"

	"google.golang.org/genai"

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

const model, question = "gemini-2.5-flash", "Name a river."

func newClient(ctx context.Context, paced *http.Client) (*genai.Client, error) {
	// Leave HTTPOptions.RetryOptions nil, or its attempts multiply Paceline's.
	return genai.NewClient(ctx, &genai.ClientConfig{HTTPClient: paced})
}

func ask(ctx context.Context, paced *http.Client, out io.Writer) error {
	client, err := newClient(ctx, paced)
	if err != nil {
		return err
	}
	answer, err := client.Models.GenerateContent(ctx, model, genai.Text(question), nil)
	if err != nil {
		return err
	}
	fmt.Fprint(out, answer.Text())
	return nil
}

func stream(ctx context.Context, paced *http.Client, out io.Writer) error {
	client, err := newClient(ctx, paced)
	if err != nil {
		return err
	}
	for chunk, err := range client.Models.GenerateContentStream(ctx, model, genai.Text(question), nil) {
		if err != nil {
			return err
		}
		fmt.Fprint(out, chunk.Text())
	}
	return nil
}
