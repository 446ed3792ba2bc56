// Package screen lays text out for a terminal, or plainly for a pipe.
package screen

import (
	"fmt"
	"io"
	"os"
	"strings"

	"golang.org/x/term"
)

// A Screen is a command's standard output.
type Screen struct {
	io.Writer

	// Live says that the cursor can be moved, and Color that colors are wanted.
	Live, Color bool

	fd    int
	drawn int // lines that the next Redraw replaces
}

// New returns a Screen that uses what w and the environment allow.
func New(w io.Writer) *Screen {
	s := &Screen{Writer: w}
	if f, ok := w.(*os.File); ok && os.Getenv("TERM") != "dumb" {
		s.fd = int(f.Fd())
		s.Live = term.IsTerminal(s.fd) && enableEscapes(f)
		s.Color = s.Live && os.Getenv("NO_COLOR") == ""
	}
	return s
}

// Size returns the terminal's columns and rows, or 80 by 24 if it has none.
func (s *Screen) Size() (columns, rows int) {
	if s.Live {
		if columns, rows, err := term.GetSize(s.fd); err == nil && columns > 0 && rows > 0 {
			return columns, rows
		}
	}
	return 80, 24
}

// A Style is the parameter of an ANSI graphics sequence.
type Style string

// The styles.
const (
	Plain  Style = ""
	Bold   Style = "1"
	Dim    Style = "2"
	Red    Style = "31"
	Green  Style = "32"
	Yellow Style = "33"
)

// Paint returns text in a style, if colors are wanted.
func (s *Screen) Paint(style Style, text string) string {
	if !s.Color || style == Plain || text == "" {
		return text
	}
	return "\x1b[" + string(style) + "m" + text + reset
}

const reset = "\x1b[0m"

// Print writes lines.
func (s *Screen) Print(lines ...string) {
	for _, line := range lines {
		fmt.Fprintln(s, line)
	}
}

// Redraw writes lines over those of the last Redraw since [Screen.Keep]. The
// Screen must be Live.
func (s *Screen) Redraw(lines []string) {
	var b strings.Builder
	if s.drawn > 0 {
		fmt.Fprintf(&b, "\x1b[%dA", s.drawn)
	}
	columns, _ := s.Size()
	for _, line := range lines {
		b.WriteString("\r\x1b[K" + Clip(line, columns) + "\n")
	}
	s.drawn = len(lines)
	fmt.Fprint(s, b.String())
}

// Erase removes the lines of the last Redraw, if there are any, and whatever the user has
// typed after them.
func (s *Screen) Erase() {
	if s.drawn > 0 {
		fmt.Fprintf(s, "\x1b[%dA\r\x1b[J", s.drawn)
	}
	s.drawn = 0
}

// Keep leaves the lines of the last Redraw where they are.
func (s *Screen) Keep() { s.drawn = 0 }

// TakeOver switches to the alternate screen, for [Screen.Fill], until restore is
// called. The Screen must be Live.
func (s *Screen) TakeOver() (restore func()) {
	fmt.Fprint(s, "\x1b[?1049h\x1b[?25l")
	return func() { fmt.Fprint(s, "\x1b[?25h\x1b[?1049l") }
}

// Fill replaces all that the terminal shows with as much of lines as fits.
func (s *Screen) Fill(lines []string) {
	columns, rows := s.Size()
	var b strings.Builder
	for row := range rows {
		fmt.Fprintf(&b, "\x1b[%dH\x1b[K", row+1)
		if row < len(lines) {
			b.WriteString(Clip(lines[row], columns))
		}
	}
	fmt.Fprint(s, b.String())
}
