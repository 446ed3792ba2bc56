package screen

import (
	"io"
	"math"
	"testing"

	"github.com/stretchr/testify/assert"
)

func TestClip(t *testing.T) {
	assert.Equal(t, "abcd", Clip("abcd", 4))
	assert.Equal(t, "ab…", Clip("abcd", 3))
	assert.Empty(t, Clip("abcd", 0))
	assert.Equal(t, "模…", Clip("模型模型", 4))
	assert.Equal(t, "e\u0301e\u0301", Clip("e\u0301e\u0301", 2))
	assert.Equal(t, "\x1b[31mab…\x1b[0m", Clip("\x1b[31mabcd\x1b[0m", 3))
}

func TestWrap(t *testing.T) {
	assert.Equal(t, []string{"a bc", "d", "efghij"}, Wrap("a bc d efghij", 4))
}

func TestTable(t *testing.T) {
	assert.Equal(t, []string{"A       N", "模型    1", "x     100"}, New(io.Discard).Table("lr", [][]string{{"A", "N"}, {"模型", "1"}, {"x", "100"}}))
}

func TestBar(t *testing.T) {
	s := New(io.Discard)
	for share, want := range map[float64]string{-1: "····", 0: "····", math.NaN(): "····", 0.01: "#···", 0.5: "##··", math.Inf(1): "####"} {
		assert.Equal(t, want, s.Bar(4, Part{Share: share, Glyph: "#"}))
	}
	assert.Equal(t, "#xxx", s.Bar(4, Part{Share: 0.25, Glyph: "#"}, Part{Share: 2, Glyph: "x"}))
}

func TestNumber(t *testing.T) {
	for n, want := range map[int]string{0: "0", 999: "999", 1000: "1,000", -100: "-100", -1234567: "-1,234,567"} {
		assert.Equal(t, want, Number(n))
	}
}
