package env

import (
	"github.com/paceline-go/paceline/internal/route"
	"github.com/paceline-go/paceline/internal/spend"
)

// Declared carries from package providerlimits to the engine those of the user's settings
// that have no public form once they are checked. They do not change after that.
type Declared struct {
	Routes       route.Table             // of the limits file
	NamedBudgets map[string]spend.Budget // likewise
	Tenants      map[string]Tenant       // likewise, by name or "*"

	// Price gives a model's price, or nil if it has none. It is nil if there can be none at all.
	Price  func(provider, model string) *spend.Price
	Prices []spend.NamedPrice // the user's own, as they were given

	Strays []Stray          // the settings that do nothing
	List   func() []Setting // those of the environment and the limits file
}

// A Tenant is what the proxy allows one of its tenants. A figure of zero is no limit.
type Tenant struct {
	RPM, TPM, Burst int
	Budget          spend.Budget // without a name
}
