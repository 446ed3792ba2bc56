package providerlimits

import (
	"fmt"
	"slices"
	"strings"
)

// Limits is what one model may use. A figure of 0 means no limit: none is
// known if its origin is [FromPreset], and otherwise the user has lifted it.
type Limits struct {
	// Provider is the provider's name as [Canonical] gives it.
	Provider string `json:"provider"`

	// RPM is requests a minute.
	RPM int `json:"rpm"`
	// TPM is tokens a minute, as the provider counts them.
	TPM int `json:"tpm"`
	// Concurrency is calls in flight at once.
	Concurrency int `json:"concurrency"`
	// Burst is how many requests may go at once under RPM; 1 spaces them
	// evenly. By default it is one second's worth or the preset concurrency,
	// whichever is more, but no more than RPM. An unlimited burst is all of
	// RPM, so Burst is at least 1 whenever RPM is.
	Burst int `json:"burst"`

	// Tier is the tier whose preset was used.
	Tier string `json:"tier"`
	// MissingTier is the tier asked for, if the provider has no such tier.
	MissingTier string `json:"missingTier,omitempty"`
	// Source says in words where the figures came from: the preset's source
	// and date, and the overrides that apply.
	Source string `json:"source"`

	RPMOrigin         Origin `json:"rpmOrigin"`
	TPMOrigin         Origin `json:"tpmOrigin"`
	ConcurrencyOrigin Origin `json:"concurrencyOrigin"`
	BurstOrigin       Origin `json:"burstOrigin"`
}

// Origin is where one figure came from.
type Origin struct {
	Kind OriginKind `json:"kind"`
	// Name is the variable for [FromEnv], and the path for [FromFile].
	Name string `json:"name,omitempty"`
}

// IsSet reports whether the user set the figure, which makes it a hard cap
// rather than a guess.
func (o Origin) IsSet() bool { return o.Kind != FromPreset }

// OriginKind is a place that figures come from. In JSON it is a string.
type OriginKind int

// The kinds of origin. Each beats those before it.
const (
	FromPreset OriginKind = iota
	FromFile
	FromEnv
	FromCode
)

var originNames = []string{"preset", "file", "env", "code"}

// String returns "preset", "file", "env" or "code".
func (k OriginKind) String() string {
	if k < FromPreset || k > FromCode {
		return fmt.Sprintf("OriginKind(%d)", int(k))
	}
	return originNames[k]
}

// MarshalText implements [encoding.TextMarshaler].
func (k OriginKind) MarshalText() ([]byte, error) { return []byte(k.String()), nil }

// UnmarshalText implements [encoding.TextUnmarshaler].
func (k *OriginKind) UnmarshalText(text []byte) error {
	i := slices.Index(originNames, string(text))
	if i < 0 {
		return fmt.Errorf("providerlimits: origin is %q; want preset, file, env or code", text)
	}
	*k = OriginKind(i)
	return nil
}

// Quantity names a figure that can be overridden.
type Quantity string

// The quantities, spelled as they end a variable's name.
const (
	RPM         Quantity = "RPM"
	TPM         Quantity = "TPM"
	Concurrency Quantity = "CONCURRENCY"
	Burst       Quantity = "BURST"
)

var quantities = []Quantity{RPM, TPM, Concurrency, Burst}

func parseQuantity(text string) (Quantity, bool) {
	q := Quantity(strings.ToUpper(squash(text)))
	return q, slices.Contains(quantities, q)
}
