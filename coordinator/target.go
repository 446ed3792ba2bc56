package coordinator

import (
	"cmp"
	"strings"
	"time"

	"github.com/paceline-go/paceline/internal/control"
	"github.com/paceline-go/paceline/internal/plain"
	"github.com/paceline-go/paceline/internal/store"
)

// Health says whether a route's target takes calls and, if not, why.
type Health string

// The states of a target. In all but the first it is out, and is probed now and then.
const (
	Healthy     Health = "healthy"
	KeyRejected Health = Health(control.KeyRejected) // the provider does not accept its key
	QuotaSpent  Health = Health(control.QuotaSpent)  // it has no credit or allowance left
	Paused      Health = Health(control.LongPause)   // for longer than a call may wait
	Failing     Health = Health(control.Failing)     // server or network errors
)

// String returns words such as "key rejected", which are safe to print.
func (h Health) String() string { return plain.Text(strings.ReplaceAll(string(h), "_", " ")) }

// TargetStatus describes one target of a route, for one model.
type TargetStatus struct {
	Name     string `json:"name"`
	Provider string `json:"provider"`
	Model    string `json:"model"`
	Host     string `json:"host,omitempty"`
	Account  string `json:"account,omitempty"` // a hash of the key
	Lane     string `json:"lane,omitempty"`

	Health    Health    `json:"health"`
	NextProbe time.Time `json:"nextProbe,omitzero"` // from when a call may test it, if it is out
}

func targetStatus(p *store.Pool) TargetStatus {
	id, name := p.Identity.Target()
	entry := control.EntryOf(p, control.Rules{})
	health := &entry.State.Health
	return TargetStatus{
		Name: name, Provider: id.Provider, Model: id.Model, Host: id.Host, Account: id.Account, Lane: id.Name,
		Health: cmp.Or(Health(health.Outage), Healthy), NextProbe: entry.Time(health.Probe),
	}
}
