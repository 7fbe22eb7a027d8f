package cachelayer

import (
	"context"
	"fmt"
	"time"

	"github.com/writebehind/writebehind/internal/retry"
)

// Get returns a key's value, and whether it has one. name is handed to Load on a miss.
func (c *Cache[K, V]) Get(ctx context.Context, partition int32, key []byte, name K) (V, bool, error) {
	p := &c.partitions[partition]
	now := time.Since(c.born)
	var v *value[V]
	pending := int64(-1)
	p.mu.RLock()
	if c.current(p, now) {
		if e := p.dirty[string(key)]; e == nil {
			if e := c.findClean(p, key); e != nil && now < e.expires {
				v = &e.value
			}
		} else if e.tail == nil || e.tail.folded == len(e.tail.changes) {
			v, pending = e.view, e.last
		}
	}
	p.mu.RUnlock()
	if v != nil {
		p.hits.Add(1)
		return c.decode(v, pending)
	}
	r := read[K, V]{key: Key[K]{Partition: partition, Text: string(key), Name: name}}
	if err := c.begin(ctx, &r); err != nil {
		var none V
		return none, false, err
	}
	return c.finish(ctx, &r)
}

// GetMany reads keys with as few loads as it can, and passes each outcome to each, in order. It
// stops at the first error that each returns.
func (c *Cache[K, V]) GetMany(ctx context.Context, keys []Key[K], each func(index int, value V, found bool, err error) error) error {
	reads := make([]read[K, V], len(keys))
	for i := range reads {
		reads[i].key = keys[i]
		if err := c.begin(ctx, &reads[i]); err != nil {
			return err
		}
	}
	for i := range reads {
		value, found, err := c.finish(ctx, &reads[i])
		if err = each(i, value, found, err); err != nil {
			return err
		}
	}
	return nil
}

// Await waits until the follower has seen every change below offset.
func (c *Cache[K, V]) Await(ctx context.Context, partition int32, offset int64) error {
	p := &c.partitions[partition]
	return c.await(ctx, partition, func() bool { return p.followed >= offset })
}

// current reports whether the partition may serve reads. The caller holds its lock.
func (c *Cache[K, V]) current(p *partition[K, V], now time.Duration) bool {
	return p.recovered && p.followed >= p.required && now-p.caughtUp <= c.config.MaxStaleness && !p.closed
}

// await calls ready under the partition's lock, each time the follower has moved, until it is true.
func (c *Cache[K, V]) await(ctx context.Context, partition int32, ready func() bool) error {
	p := &c.partitions[partition]
	var patience <-chan time.Time
	for {
		p.mu.Lock()
		if closed := p.closed; closed || ready() {
			p.mu.Unlock()
			if closed {
				return ErrClosed
			}
			return nil
		}
		moved, followed := p.moved.C(), p.followed
		p.mu.Unlock()
		if patience == nil {
			patience = time.After(c.config.Patience)
		}
		c.config.Waiting()
		select {
		case <-moved:
		case <-c.stopped:
		case <-patience:
			return c.behind(partition, followed)
		case <-ctx.Done():
			return fmt.Errorf("%w: %w", c.behind(partition, followed), context.Cause(ctx))
		}
	}
}

func (c *Cache[K, V]) behind(partition int32, followed int64) error {
	keys, bytes := c.Pinned()
	return fmt.Errorf("%w: it has followed partition %d only to offset %d, with %d keys and %d bytes pinned; "+
		"Kafka is out of reach, or the sink is behind and there is no room to pin more", ErrBehind, partition, followed, keys, bytes)
}

// read is one key on its way: it has an outcome, or a load to wait for.
type read[K, V any] struct {
	key Key[K]
	outcome[V]
	load *load[K, V]
}

type outcome[V any] struct {
	value   *value[V]
	pending int64 // the offset of the last pinned change, or -1
	err     error
}

// begin waits for the follower if it must, then answers from memory or joins a load.
func (c *Cache[K, V]) begin(ctx context.Context, r *read[K, V]) error {
	p, key := &c.partitions[r.key.Partition], r.key.Text
	// Under Fold an own write can be pinned ahead of others' earlier changes, so the read waits for
	// the follower to reach it. Later writes are not waited for, or a hot key would starve its readers.
	target := int64(-1)
	return c.await(ctx, r.key.Partition, func() bool {
		now, e := time.Since(c.born), p.dirty[key]
		if target < 0 {
			if target = 0; e != nil && e.tail != nil {
				target = e.last + 1
			}
		}
		if !c.current(p, now) || p.followed < target {
			return false
		}
		r.load, r.outcome = nil, outcome[V]{pending: -1}
		if e != nil && e.view != nil {
			r.outcome = c.evaluate(p, key, e)
		} else if row := c.findClean(p, []byte(key)); row != nil && now < row.expires {
			r.value = &row.value
		} else {
			if row != nil {
				row.dead = true
			}
			r.load = c.startLoad(p, r.key)
			p.misses++
			return true
		}
		p.hits.Add(1)
		return true
	})
}

// evaluate returns the value of a dirty entry that has a view, folding in what the follower has reached.
func (c *Cache[K, V]) evaluate(p *partition[K, V], key string, e *dirtyEntry[V]) outcome[V] {
	if t := e.tail; t != nil {
		if n, _ := t.search(p.followed); n > t.folded {
			raw, err := c.config.Fold(key, e.view.raw, t.changes[t.folded:n])
			if err != nil {
				return outcome[V]{err: &UnsettledError{Offset: t.changes[n-1].Offset, Err: err}}
			}
			c.setView(e, &value[V]{raw: raw})
			t.folded = n
		}
	}
	return outcome[V]{value: e.view, pending: e.last}
}

// finish waits for the read's load, and reads again for as long as loads come back too old.
func (c *Cache[K, V]) finish(ctx context.Context, r *read[K, V]) (none V, found bool, err error) {
	var backoff retry.Backoff
	for began := time.Now(); r.load != nil; {
		select {
		case <-r.load.done:
		case <-c.stopped:
			return none, false, ErrClosed
		case <-ctx.Done():
			return none, false, context.Cause(ctx)
		}
		if !r.load.tooOld {
			r.outcome = r.load.outcome
			break
		}
		if r.load.lagging {
			c.config.Lagging()
			backoff.Wait(ctx)
		}
		if time.Since(began) > c.config.Patience || ctx.Err() != nil {
			err = fmt.Errorf("%w: the database is behind a checkpoint already seen in partition %d", ErrBehind, r.key.Partition)
			if ctx.Err() != nil {
				err = fmt.Errorf("%w: %w", err, context.Cause(ctx))
			}
			return none, false, err
		}
		if err := c.begin(ctx, r); err != nil {
			return none, false, err
		}
	}
	if r.err != nil {
		return none, false, r.err
	}
	return c.decode(r.value, r.pending)
}

func (c *Cache[K, V]) decode(v *value[V], pending int64) (none V, found bool, err error) {
	if decoded := v.decoded.Load(); decoded != nil {
		return *decoded, true, nil
	}
	if v.raw == nil {
		return none, false, nil
	}
	decoded, err := c.config.Decode(v.raw)
	switch {
	case err != nil && pending >= 0:
		return none, false, &UnsettledError{Offset: pending, Err: err}
	case err != nil:
		return none, false, err
	case c.config.Shared:
		v.decoded.Store(new(decoded))
	}
	return decoded, true, nil
}
