package fakellm

import (
	"context"
	"time"
)

// awaitSlot keeps an accepted call in the provider's own queue, if that has one, until it is served.
func (p *Provider) awaitSlot(ctx context.Context, x *exchange) error {
	x.began = x.arrived
	if p.slots == nil {
		return nil
	}
	select {
	case p.slots <- struct{}{}: // a channel serves those that wait in order
		x.began, x.hasSlot = time.Now(), true
		return nil
	case <-ctx.Done():
		x.began = time.Now()
		p.end(x, true)
		return context.Cause(ctx)
	}
}

// firstByte returns how long a call is served before its answer begins.
func (p *Provider) firstByte(x *exchange) time.Duration {
	return time.Duration(p.cfg.FirstByte * float64(x.latency))
}
