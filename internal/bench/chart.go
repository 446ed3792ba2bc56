package main

import (
	"fmt"
	"html"
	"math"
	"slices"
	"strings"
	"time"
)

// The chart has no background, and each color has a contrast of about 4 to 1 or more
// with both white and near-black. So one file suits light and dark pages.
const (
	inkColor      = "#757d87"
	acceptedColor = "#2f7de1"
	refusedColor  = "#d9571c"
)

// The layout, in pixels.
const (
	chartWidth, chartHeight = 800, 330
	plotTop, plotBottom     = 100, 280
	axisWidth, panelGap     = 48, 16
)

// charted picks the results to draw: a peer, versus if it ran, and then Paceline.
func charted(results []result, versus string) []result {
	var panels []result
	peer := slices.IndexFunc(results, func(r result) bool { return r.client.name == versus })
	if peer < 0 {
		peer = slices.IndexFunc(results, func(r result) bool { return !r.client.isPaceline })
	}
	ours := slices.IndexFunc(results, func(r result) bool { return r.client.isPaceline })
	for _, i := range slices.Compact([]int{peer, ours}) {
		if i >= 0 {
			panels = append(panels, results[i])
		}
	}
	return panels
}

// axes are shared by the panels, so that they can be compared by eye.
type axes struct {
	bar        time.Duration // the time that one bar covers
	bars       int
	rate, tick float64 // requests a second: at the top, and between grid lines
}

func fit(panels []result) axes {
	var longest time.Duration
	for _, r := range panels {
		longest = max(longest, r.elapsed)
	}
	// A bar of under a second would show the rhythm of Retry-After, not the rate.
	a := axes{bar: time.Duration(roundStep(longest.Seconds()/40)) * time.Second}
	a.bars = int(longest/a.bar) + 1
	peak := 1.0
	for _, r := range panels {
		peak = max(peak, slices.Max(a.rates(slices.Concat(r.accepted, r.refused))))
	}
	a.tick = roundStep(peak / 5)
	a.rate = math.Ceil(peak/a.tick) * a.tick
	return a
}

// roundStep returns the first of 1, 2, 5, 10, 20 and so on that is at least x.
func roundStep(x float64) float64 {
	for power := 1.0; ; power *= 10 {
		for _, step := range []float64{power, 2 * power, 5 * power} {
			if step >= x {
				return step
			}
		}
	}
}

// rates returns the arrivals a second in each bar.
func (a axes) rates(arrivals []time.Duration) []float64 {
	rates := make([]float64, a.bars)
	for _, at := range arrivals {
		rates[min(int(at/a.bar), a.bars-1)] += 1 / a.bar.Seconds()
	}
	return rates
}

func (a axes) y(rate float64) float64 { return plotBottom - rate/a.rate*(plotBottom-plotTop) }

// chart draws the accepted and refused requests over time, as SVG.
func chart(s scenario, panels []result) string {
	var c canvas
	fmt.Fprintf(&c, `<svg xmlns="http://www.w3.org/2000/svg" width="%d" height="%d" viewBox="0 0 %[1]d %[2]d" role="img"`+
		` font-family="-apple-system, 'Segoe UI', Helvetica, Arial, sans-serif" font-size="13" fill="%s">`+"\n",
		chartWidth, chartHeight, inkColor)
	fmt.Fprintf(&c, "<title>%s</title>\n<desc>%s</desc>\n",
		html.EscapeString(s.title+": accepted and refused requests over time"), html.EscapeString(s.describe()))

	c.text(axisWidth, 18, "", fmt.Sprintf("Requests a second from %d processes, at a simulated provider", processes))
	c.rect(chartWidth-226, 7, 12, 12, acceptedColor)
	c.text(chartWidth-208, 18, "", "accepted")
	c.rect(chartWidth-130, 7, 12, 12, refusedColor)
	c.text(chartWidth-112, 18, "", "refused (429)")

	a, width := fit(panels), float64(chartWidth/len(panels))
	for i, r := range panels {
		c.panel(s, r, a, float64(i)*width+axisWidth, width-axisWidth-panelGap)
	}
	c.WriteString("</svg>\n")
	return c.String()
}

type canvas struct{ strings.Builder }

func (c *canvas) panel(s scenario, r result, a axes, left, width float64) {
	const centered = ` text-anchor="middle"`
	heading := "Without Paceline: " + r.client.title
	if r.client.isPaceline {
		heading = "With " + r.client.title
	}
	c.text(left, plotTop-42, ` font-size="15" font-weight="bold"`, heading)
	c.text(left, plotTop-22, "", fmt.Sprintf("%d done in %.1f s, %d lost, %d refused",
		r.done.calls, r.elapsed.Seconds(), s.calls-r.done.calls, len(r.refused)))

	for rate := 0.0; rate <= a.rate; rate += a.tick {
		fmt.Fprintf(c, `<path d="M%.1f %.1fh%.1f" stroke="%s" stroke-opacity="0.3"/>`+"\n", left, a.y(rate), width, inkColor)
		c.text(left-8, a.y(rate)+4, ` text-anchor="end"`, fmt.Sprintf("%.0f", rate))
	}
	pitch := width / float64(a.bars)
	for i := 0; i <= a.bars; i += int(roundStep(float64(a.bars) / 8)) {
		c.text(left+float64(i)*pitch, plotBottom+19, centered, fmt.Sprint((time.Duration(i) * a.bar).Seconds()))
	}
	c.text(left+width/2, plotBottom+39, centered, "seconds")

	refused := a.rates(r.refused)
	for i, accepted := range a.rates(r.accepted) {
		x, middle, top := left+(float64(i)+0.08)*pitch, a.y(accepted), a.y(accepted+refused[i])
		c.rect(x, middle, 0.84*pitch, plotBottom-middle, acceptedColor)
		c.rect(x, top, 0.84*pitch, middle-top, refusedColor)
	}
}

func (c *canvas) text(x, y float64, attributes, text string) {
	fmt.Fprintf(c, `<text x="%.1f" y="%.1f"%s>%s</text>`+"\n", x, y, attributes, html.EscapeString(text))
}

func (c *canvas) rect(x, y, width, height float64, color string) {
	if height > 0 {
		fmt.Fprintf(c, `<rect x="%.1f" y="%.1f" width="%.1f" height="%.1f" fill="%s"/>`+"\n", x, y, width, height, color)
	}
}
