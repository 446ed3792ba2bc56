package main

import (
	"io"

	"github.com/klauspost/compress/zstd"

	"github.com/paceline-go/paceline/internal/roundtrip/body"
)

// maxZstdWindow bounds the memory that one frame can ask its decoder for.
const maxZstdWindow = 32 << 20

// Codex compresses its requests with zstd. Only the command links a decoder for that.
func init() {
	body.RegisterDecoder("zstd", func(r io.Reader) (io.Reader, error) {
		// With a concurrency of 1 the decoder starts no goroutine, and so needs no Close.
		return zstd.NewReader(r, zstd.WithDecoderConcurrency(1), zstd.WithDecoderMaxWindow(maxZstdWindow))
	})
}
