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
	held    map[uint64]bool  // the hashes of the keys that an Update holds
	byHash  [hashSlots]int32 // writes in flight; a map by key costs a tenth of a pipelined write
	writes  int64
	bytes   int64
	cohort  *cohort
	waiting bool // someone has taken opened.C
	closed  bool
}

const hashSlots = 1024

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
	return &gate{seed: maphash.MakeSeed(), held: map[uint64]bool{}, cohort: &cohort{open: 1, done: make(chan struct{})}}
}

func (g *gate) hash(key []byte) uint64 { return maphash.Bytes(g.seed, key) }

// enter admits a write if its key is free, or held by its own caller, and if room has space for all
// that would then be in flight. Otherwise it returns a channel to wait on, and whether room would
// lack space for this write alone.
func (g *gate) enter(t *ticket, holder bool, room func() (keys, bytes int64)) (wait <-chan struct{}, full bool, err error) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.closed {
		return nil, false, ErrClosed
	}
	keys, bytes := room()
	full = keys < 1 || bytes < t.cost
	if full || g.held[t.hash] && !holder || g.writes > 0 && (g.writes >= keys || g.bytes+t.cost > min(bytes, inFlightBytes)) {
		return g.wait(), full, nil
	}
	g.byHash[t.hash%hashSlots]++
	g.writes, g.bytes, t.cohort = g.writes+1, g.bytes+t.cost, g.cohort
	g.cohort.open++
	return nil, false, nil
}

func (g *gate) wait() <-chan struct{} {
	g.waiting = true
	return g.opened.C()
}

func (g *gate) wake() {
	if g.waiting {
		g.waiting = false
		g.opened.Fire()
	}
}

func (g *gate) leave(t *ticket) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.byHash[t.hash%hashSlots]--
	g.writes, g.bytes = g.writes-1, g.bytes-t.cost
	t.cohort.release()
	t.cohort = nil // or a Pending that is kept would hold every later cohort
	g.wake()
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
	g.mu.Lock()
	for g.held[hash] {
		wait := g.wait()
		g.mu.Unlock()
		select {
		case <-wait:
		case <-ctx.Done():
			return context.Cause(ctx)
		}
		g.mu.Lock()
	}
	g.held[hash] = true
	maybeInFlight := g.byHash[hash%hashSlots] > 0
	g.mu.Unlock()
	if !maybeInFlight {
		return nil
	}
	err := g.drain(ctx)
	if err != nil {
		g.unhold(hash)
	}
	return err
}

func (g *gate) unhold(hash uint64) {
	g.mu.Lock()
	defer g.mu.Unlock()
	delete(g.held, hash)
	g.wake()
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
