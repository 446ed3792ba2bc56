package main

import (
	"fmt"
	"runtime"
	"strings"
)

// preface gives the method, in Markdown.
func preface(clients []client) string {
	var b strings.Builder
	fmt.Fprintf(&b, `# Paceline and other clients

Each job is split among %d processes, which each make %d calls at a time with the OpenAI SDK.
The provider is simulated, on loopback, and does not charge for the requests that it refuses.
One run each, with %s on %s/%s and %d CPUs.

Pace is the time that an ideal client would need for the calls that succeeded, divided by the
time taken. Where a quota binds, that is about the share of the quota used.

`, processes, callers, runtime.Version(), runtime.GOOS, runtime.GOARCH, runtime.NumCPU())
	for _, c := range clients {
		fmt.Fprintf(&b, "- **%s**: %s.\n", c.title, c.setUp)
	}
	return b.String()
}

// table gives the results of one scenario, in Markdown that also lines up in a terminal.
func table(s scenario, results []result, notes []string) string {
	const row = "| %-19s | %4s | %18s | %10s | %7s |\n"
	var b strings.Builder
	fmt.Fprintf(&b, "\n## %s\n\n%s\nThe ideal time is %.1f s.\n\n", s.title, s.describe(), s.ideal(s.load()).Seconds())
	fmt.Fprintf(&b, row, "Client", "Pace", "429s per 100 calls", "Calls lost", "Time")
	b.WriteString("|---------------------|-----:|-------------------:|-----------:|--------:|\n")
	for _, r := range results {
		fmt.Fprintf(&b, row, r.client.title,
			fmt.Sprintf("%.0f%%", 100*s.ideal(r.done).Seconds()/r.elapsed.Seconds()),
			fmt.Sprintf("%.1f", 100*float64(len(r.refused))/float64(s.calls)),
			fmt.Sprint(s.calls-r.done.calls),
			fmt.Sprintf("%.1f s", r.elapsed.Seconds()))
		if r.stopped {
			notes = append(notes, r.client.title+" was stopped at the time limit; its unfinished calls count as lost.")
		}
		if r.failure != "" {
			notes = append(notes, fmt.Sprintf("%s lost calls; the first ended in %q.", r.client.title, r.failure))
		}
	}
	for _, note := range notes {
		fmt.Fprintf(&b, "\n%s\n", note)
	}
	return b.String()
}
