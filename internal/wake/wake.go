// Package wake has two ways to rouse goroutines that also wait for a context.
package wake

import "sync"

// All wakes every waiter, like a sync.Cond that works in a select. Take C before testing the
// condition, or a change in between is missed. The zero value is ready.
type All struct {
	mu sync.Mutex
	c  chan struct{}
}

// C returns a channel that the next Fire closes.
func (a *All) C() <-chan struct{} {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.c == nil {
		a.c = make(chan struct{})
	}
	return a.c
}

// Fire wakes all that called C before it.
func (a *All) Fire() {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.c != nil {
		close(a.c)
		a.c = nil
	}
}

// One tells a single loop that there is work. Any number of calls to Fire count as one.
type One chan struct{}

// NewOne returns a One that has not fired.
func NewOne() One { return make(One, 1) }

// Fire never blocks.
func (o One) Fire() {
	select {
	case o <- struct{}{}:
	default:
	}
}
