package ingest

import (
	"context"
	"hash/maphash"
	"sync"

	"github.com/writebehind/writebehind/internal/wake"
)

// inFlightBytes bounds one store's writes that the journal has not answered yet. Past it a write
// waits, whatever the policy.
const inFlightBytes = 16 << 20

// gate tracks the writes in flight: their memory, for backpressure; their keys, for Update; and
// when they began, for Flush and Close.
type gate struct {
	seed maphash.Seed
	// opened fires whenever a write that had to wait might now enter.
	opened wake.All

	mu      sync.Mutex
	keys    map[uint64]keyState // by hash
	writing int64               // keys with a write in flight
	bytes   int64
	cohort  *cohort
	waiting bool // someone has taken opened.C
	closed  bool
}

type keyState struct {
	writes int32
	held   bool // by an Update
}

// cohort is the writes that entered between two calls of drain.
type cohort struct {
	open int           // its writes in flight, plus one until it is sealed, plus one until the cohort before it is done
	next *cohort       // set when it is sealed
	done chan struct{} // closed when it and all before it have ended
}

// ticket is one write's place in the gate.
type ticket struct {
	hash   uint64
	cost   int64
	cohort *cohort
}

func newGate() *gate {
	return &gate{seed: maphash.MakeSeed(), keys: map[uint64]keyState{}, cohort: &cohort{open: 1, done: make(chan struct{})}}
}

func (g *gate) hash(key []byte) uint64 { return maphash.Bytes(g.seed, key) }

// enter admits a write if its key is free, or held by its own caller, and if fits accepts the keys
// and bytes that would then be in flight. Otherwise it returns a channel to wait on, and whether
// fits was the reason.
func (g *gate) enter(t *ticket, holder bool, fits func(keys, bytes int64) bool) (wait <-chan struct{}, full bool, err error) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.closed {
		return nil, false, ErrClosed
	}
	state := g.keys[t.hash]
	keys := g.writing
	if state.writes == 0 {
		keys++
	}
	full = fits != nil && !fits(keys, g.bytes+t.cost)
	if full || state.held && !holder || g.bytes > 0 && g.bytes+t.cost > inFlightBytes {
		return g.wait(), full, nil
	}
	state.writes++
	g.writing = keys
	g.keys[t.hash], g.bytes, t.cohort = state, g.bytes+t.cost, g.cohort
	g.cohort.open++
	return nil, false, nil
}

func (g *gate) wait() <-chan struct{} {
	g.waiting = true
	return g.opened.C()
}

func (g *gate) leave(t *ticket) {
	g.mu.Lock()
	defer g.mu.Unlock()
	state := g.keys[t.hash]
	if state.writes--; state.writes == 0 {
		g.writing--
	}
	g.bytes -= t.cost
	g.store(t.hash, state)
	t.cohort.release()
}

func (g *gate) store(hash uint64, state keyState) {
	if state == (keyState{}) {
		delete(g.keys, hash)
	} else {
		g.keys[hash] = state
	}
	if g.waiting {
		g.waiting = false
		g.opened.Fire()
	}
}

func (c *cohort) release() {
	for ; c != nil; c = c.next {
		if c.open--; c.open > 0 {
			return
		}
		close(c.done)
	}
}

// hold keeps other writes off a key, and waits for those in flight. Call unhold after a nil error.
func (g *gate) hold(ctx context.Context, hash uint64) error {
	mine := false
	for {
		g.mu.Lock()
		state := g.keys[hash]
		if !mine && !state.held {
			mine, state.held = true, true
			g.keys[hash] = state
		}
		if mine && state.writes == 0 {
			g.mu.Unlock()
			return nil
		}
		wait := g.wait()
		g.mu.Unlock()
		select {
		case <-wait:
		case <-ctx.Done():
			if mine {
				g.unhold(hash)
			}
			return context.Cause(ctx)
		}
	}
}

func (g *gate) unhold(hash uint64) {
	g.mu.Lock()
	defer g.mu.Unlock()
	state := g.keys[hash]
	state.held = false
	g.store(hash, state)
}

// drain waits for the writes that are in flight now, and not for later ones.
func (g *gate) drain(ctx context.Context) error {
	g.mu.Lock()
	sealed := g.cohort
	g.cohort = &cohort{open: 2, done: make(chan struct{})}
	sealed.next = g.cohort
	sealed.release()
	idle := sealed.open == 0
	g.mu.Unlock()
	if idle {
		return nil
	}
	select {
	case <-sealed.done:
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

func (g *gate) close() {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.closed = true
	g.opened.Fire()
}
