package plain

import "strings"

// Nearest returns the known word that is closest to word, ignoring case, if one is close
// enough to be a slip: one edit away, or two for a word of eight letters or more. Of two
// that are equally close it returns the first.
func Nearest(word string, known []string) (string, bool) {
	typed := []rune(strings.ToLower(word))
	allowed := 1
	if len(typed) >= 8 {
		allowed = 2
	}
	nearest, fewest := "", allowed+1
	for _, candidate := range known {
		meant := []rune(strings.ToLower(candidate))
		if max(len(typed)-len(meant), len(meant)-len(typed)) >= fewest {
			continue // which also bounds the work for a long word
		}
		if n := edits(typed, meant); n < fewest {
			nearest, fewest = candidate, n
		}
	}
	return nearest, fewest <= allowed
}

// edits counts the letters to add, drop, change or swap with a neighbour to turn a into b:
// the optimal string alignment distance.
func edits(a, b []rune) int {
	// d[i][j] is the distance between a[:i] and b[:j].
	d := make([][]int, len(a)+1)
	for i := range d {
		d[i] = make([]int, len(b)+1)
		for j := range d[i] {
			switch {
			case i == 0 || j == 0:
				d[i][j] = i + j
			case a[i-1] == b[j-1]:
				d[i][j] = d[i-1][j-1]
			default:
				d[i][j] = 1 + min(d[i-1][j], d[i][j-1], d[i-1][j-1])
			}
			if i > 1 && j > 1 && a[i-1] == b[j-2] && a[i-2] == b[j-1] {
				d[i][j] = min(d[i][j], 1+d[i-2][j-2])
			}
		}
	}
	return d[len(a)][len(b)]
}
