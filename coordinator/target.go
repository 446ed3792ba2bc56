package coordinator

import (
	"cmp"
	"strconv"
	"strings"
	"time"

	"github.com/paceline-go/paceline/internal/control"
	"github.com/paceline-go/paceline/internal/plain"
	"github.com/paceline-go/paceline/internal/route"
	"github.com/paceline-go/paceline/internal/store"
)

// Health says whether a route's target takes calls and, if not, why.
type Health string

// The states of a target. In all but the first it is out, and is probed now and then.
const (
	Healthy     Health = "healthy"
	KeyRejected Health = Health(route.KeyRejected) // the provider does not accept its key
	QuotaSpent  Health = Health(route.QuotaSpent)  // it has no credit or allowance left
	Paused      Health = Health(route.LongPause)   // for longer than a call may wait
	Failing     Health = Health(route.Failing)     // it fails calls that other targets answer, or all of them are down
)

// String returns words such as "key rejected", which are safe to print.
func (h Health) String() string { return plain.Text(strings.ReplaceAll(string(h), "_", " ")) }

// A Failure describes an attempt that a target failed. It holds none of the provider's prose,
// which may quote the prompt.
type Failure struct {
	Status int    `json:"status,omitzero"` // of the response; 0 if there was none
	Code   string `json:"code,omitzero"`   // the provider's, such as "DeploymentNotFound", if it gave one
	Reason string `json:"reason,omitzero"` // such as "empty answer", where the status does not say it
}

// String returns words such as "status 404, DeploymentNotFound", which are safe to print. It is
// "" for the zero value.
func (f Failure) String() string {
	var parts []string
	if f.Status != 0 {
		parts = append(parts, "status "+strconv.Itoa(f.Status))
	}
	for _, part := range []string{f.Reason, f.Code} {
		if part != "" {
			parts = append(parts, plain.Text(part))
		}
	}
	return strings.Join(parts, ", ")
}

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

	// LastFailure is the latest that has counted against it since its last whole answer.
	LastFailure Failure `json:"lastFailure,omitzero"`
}

func targetStatus(p *store.Pool) TargetStatus {
	id, name := p.Identity.Target()
	entry := control.EntryOf(p, control.Rules{})
	health := &entry.State.Health
	return TargetStatus{
		Name: name, Provider: id.Provider, Model: id.Model, Host: id.Host, Account: id.Account, Lane: id.Name,
		Health: cmp.Or(Health(health.Outage), Healthy), NextProbe: entry.Time(health.Probe), LastFailure: Failure(health.Last),
	}
}
