// Package batch sends a file of requests and writes a file of results, in the batch formats
// of OpenAI, Anthropic and Gemini. It is the work behind "paceline batch".
//
// A batch takes three steps:
//
//  1. [Check] reads the whole input, and keeps a hash of each request (input.go).
//  2. [OpenOutput] locks the output, and marks the requests that it already answers (output.go).
//  3. [Runner.Run] reads the input again, and sends the others (runner.go).
//
// The requests for one model are a [Group]. Each group is sent by a lane of its own, so that
// a slow or dead model does not hold up the rest. A lane has no worker count: it keeps a few
// hundred requests waiting in the Transport, which decides how many go at once (lane.go).
//
// The Transport retries each request a few times. When that is not enough, the lane decides
// whether to wait, to fail the request or to stop (trouble.go).
//
// The output is the only record of progress. Each result is one write, and holds the hash of
// its request, so a process can be killed at any moment.
package batch
