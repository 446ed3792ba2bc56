package spend

import (
	"sync"
	"time"
)

const (
	// rejectionLasts is how long a server that has rejected the option is not asked again.
	rejectionLasts = time.Hour

	// maxServers bounds the servers that are remembered.
	maxServers = 1024
)

// A UsageOptions remembers which servers accept the option that makes a chat stream report
// its usage. The zero value knows of none. It is safe for concurrent use.
type UsageOptions struct {
	mu      sync.Mutex
	servers map[Server]time.Time // when each last rejected it; zero if it has accepted it since
}

// A Server is what answers for one model. Behind a gateway, each model may have its own.
type Server struct{ Host, Model string }

// Check reports whether a server should be asked, and whether it is known to accept that.
func (o *UsageOptions) Check(s Server) (ask, accepted bool) {
	o.mu.Lock()
	defer o.mu.Unlock()
	rejected, known := o.servers[s]
	return rejected.IsZero() || time.Since(rejected) >= rejectionLasts, known && rejected.IsZero()
}

// Note records whether a server has accepted the option.
func (o *UsageOptions) Note(s Server, accepted bool) {
	var rejected time.Time
	if !accepted {
		rejected = time.Now()
	}
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.servers == nil || len(o.servers) >= maxServers {
		o.servers = make(map[Server]time.Time)
	}
	o.servers[s] = rejected
}
