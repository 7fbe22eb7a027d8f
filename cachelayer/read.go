package cachelayer

import (
	"context"
	"fmt"
	"iter"
	"time"
)

// peek returns a key's value if memory has it ready, and otherwise nil.
func (c *core) peek(p *partition, key []byte) (v *value) {
	now := c.now()
	p.mu.RLock()
	if c.current(p, now) {
		if e := p.dirty[string(key)]; e == nil {
			if e := c.findClean(p, key); e != nil && now < e.refreshAt {
				v = &e.value
				e.credit.renew()
			}
		} else if !e.partial && e.usable(p.confirmed, now) && (e.tail == nil || e.tail.folded == len(e.tail.changes)) {
			v = e.view
			e.credit.renew()
		}
	}
	p.mu.RUnlock()
	return v
}

func (c *core) get(ctx context.Context, r *read) (decoded any, found bool, err error) {
	if err := c.begin(ctx, r); err != nil {
		return nil, false, err
	}
	return c.finish(ctx, r)
}

func (c *core) getMany(ctx context.Context, keys []Key[any], each func(index int, decoded any)) error {
	reads := make([]read, len(keys))
	for i := range reads {
		reads[i].key = keys[i]
		if err := c.begin(ctx, &reads[i]); err != nil {
			return err
		}
	}
	// Loads that give no value are made again together; finish would take them one by one.
	if err := c.awaitLoads(ctx, reads); err != nil {
		return err
	}
	for i := range reads {
		if l := reads[i].load; l != nil && l.ended() && l.again {
			if err := c.begin(ctx, &reads[i]); err != nil {
				return err
			}
		}
	}
	for i := range reads {
		value, found, err := c.finish(ctx, &reads[i])
		if err != nil {
			return err
		}
		if found {
			each(i, value)
		}
	}
	return nil
}

// awaitLoads waits for the loads that reads cannot do without, for ReadTimeout at most.
func (c *core) awaitLoads(ctx context.Context, reads []read) error {
	var timeout <-chan time.Time
	for i := range reads {
		l := reads[i].load
		if l == nil || reads[i].withoutRow.value != nil {
			continue
		}
		if timeout == nil {
			timeout = time.After(c.config.ReadTimeout)
		}
		select {
		case <-l.done:
		case <-timeout:
			return nil // finish gives each load its own time, and names the one that is late
		case <-c.stopped:
			return ErrClosed
		case <-ctx.Done():
			return context.Cause(ctx)
		}
	}
	return nil
}

// ristrettoBytes is Ristretto's own memory for each entry.
const ristrettoBytes = 64

// capacity is the most rows that the cache can hold.
func (c *core) capacity() int64 {
	return c.config.CleanBytes / (ristrettoBytes + c.cleanCost("", nil))
}

func (c *core) preload(ctx context.Context, keys iter.Seq[Key[any]]) (n int, err error) {
	const growth = 16
	room, largest := c.config.CleanBytes, int64(0)
	reads := make([]read, 0, loadBatch)
	finish := func() error {
		for i := range reads {
			r := &reads[i]
			if _, _, err := c.finish(ctx, r); err != nil {
				return err
			}
			cost := ristrettoBytes + c.cleanCost(r.key.Text, r.value.raw)
			room, largest, n = room-cost, max(largest, cost), n+1
		}
		reads = reads[:0]
		return nil
	}
	size := int64(1) // batches grow while the rows' sizes are learnt, and shrink with the room
	for key := range keys {
		reads = append(reads, read{key: key, uncounted: true})
		if err := c.begin(ctx, &reads[len(reads)-1]); err != nil {
			return n, err
		}
		if int64(len(reads)) < size {
			continue
		}
		if err := finish(); err != nil {
			return n, err
		}
		size = min(room/largest, growth*size, loadBatch)
		if size <= 0 {
			break
		}
	}
	err = finish()
	return n, err
}

// Await waits until the follower has seen every change below offset. After ReadTimeout it gives [ErrBehind].
func (c *core) Await(ctx context.Context, partition int32, offset int64) error {
	p := &c.partitions[partition]
	return c.await(ctx, partition, func() bool { return p.followed >= offset })
}

// current reports whether the partition may serve reads. The caller holds its lock.
func (c *core) current(p *partition, now time.Duration) bool {
	return p.recovered && p.followed >= p.required && now-p.caughtUp <= c.config.MaxStaleness && !p.closed
}

// await calls ready under the partition's lock, each time the follower has moved, until it is true.
func (c *core) await(ctx context.Context, partition int32, ready func() bool) error {
	p := &c.partitions[partition]
	var timeout <-chan time.Time
	for {
		p.mu.Lock()
		if closed := p.closed; closed || ready() {
			p.mu.Unlock()
			if closed {
				return ErrClosed
			}
			return nil
		}
		moved, followed, full := p.moved.C(), p.followed, p.overflow != nil
		p.mu.Unlock()
		if timeout == nil {
			timeout = time.After(c.config.ReadTimeout)
		}
		c.config.Waiting()
		if full {
			c.config.Full()
		}
		select {
		case <-moved:
		case <-c.stopped:
		case <-timeout:
			return c.behind(partition, followed)
		case <-ctx.Done():
			return fmt.Errorf("%w: %w", c.behind(partition, followed), context.Cause(ctx))
		}
	}
}

func (c *core) behind(partition int32, followed int64) error {
	keys, bytes, _ := c.Pinned()
	return fmt.Errorf("%w: it has followed partition %d only to offset %d, with %d keys and %d bytes pinned; "+
		"a server is out of reach, or the sink is behind and there is no room for this key", ErrBehind, partition, followed, keys, bytes)
}
