package cachelayer

import (
	"context"
	"iter"
	"unsafe"
)

// Cache holds values of type V. It is safe for concurrent use. The
// package comment says who calls which method.
type Cache[K, V any] struct {
	core
	decodeTyped func([]byte) (V, error)
}

// New returns a cache. A partition serves no read until it has had a [Cache.Reset],
// and its follower has caught up.
func New[K, V any](config Config[K, V]) (*Cache[K, V], error) {
	var zero V
	c := &Cache[K, V]{decodeTyped: config.Decode}
	c.valueBytes = int64(unsafe.Sizeof(zero))
	c.newEntry = func(raw []byte) *cleanEntry {
		if !config.Shared || raw == nil {
			return new(cleanEntry)
		}
		e := new(struct {
			cleanEntry
			inline V
		})
		var err error
		e.inline, err = config.Decode(raw)
		if err == nil { // a read reports the error
			e.decoded.Store(&e.inline)
		}
		return &e.cleanEntry
	}
	if err := c.start(config.untyped()); err != nil {
		return nil, err
	}
	return c, nil
}

func (c Config[K, V]) untyped() Config[any, any] {
	u := Config[any, any]{
		Partitions: c.Partitions, CleanBytes: c.CleanBytes, PinnedBytes: c.PinnedBytes, PinnedKeys: c.PinnedKeys,
		TTL: c.TTL, MaxStaleness: c.MaxStaleness, ReadTimeout: c.ReadTimeout, Shared: c.Shared,
		Fetch: c.Fetch, Fold: c.Fold, Keeps: c.Keeps, Complete: c.Complete, Settle: c.Settle,
		Waiting: c.Waiting, Full: c.Full, Lagging: c.Lagging,
	}
	if load := c.Load; load != nil {
		u.Load = func(ctx context.Context, keys []Key[any]) (Snapshot, error) {
			typed := make([]Key[K], len(keys))
			for i, key := range keys {
				typed[i].Partition, typed[i].Text = key.Partition, key.Text
				typed[i].Name, _ = key.Name.(K)
			}
			return load(ctx, typed)
		}
	}
	if decode := c.Decode; decode != nil {
		u.Decode = func(raw []byte) (any, error) {
			value, err := decode(raw)
			return &value, err
		}
	}
	if parse := c.ParseKey; parse != nil {
		u.ParseKey = func(text string) (any, error) { return parse(text) }
	}
	return u
}

func (k Key[K]) untyped() Key[any] { return Key[any]{k.Partition, k.Text, k.Name} }

// Get returns a key's value, and whether it has one. name is handed to Load on a miss.
func (c *Cache[K, V]) Get(ctx context.Context, partition int32, key []byte, name K) (value V, found bool, err error) {
	p := &c.partitions[partition]
	if v := c.peek(p, key); v != nil {
		if decoded, ready := v.decoded.Load().(*V); ready {
			p.hits.Add(1)
			return *decoded, true, nil
		}
		if value, err := c.decodeReady(key, v); err == nil {
			p.hits.Add(1)
			return value, v.raw != nil, nil
		}
	}
	decoded, found, err := c.get(ctx, &read{key: Key[any]{partition, string(key), name}})
	if !found {
		return value, false, err
	}
	return valueOf[V](decoded), true, err
}

// decodeReady is [core.decode], and allocates no V unless that is shared.
func (c *Cache[K, V]) decodeReady(key []byte, v *value) (decoded V, err error) {
	if v.raw == nil {
		return decoded, nil
	}
	raw := v.raw
	if v.isChange {
		raw = c.stored(string(key), v)
	}
	decoded, err = c.decodeTyped(raw)
	if err == nil && c.config.Shared {
		v.decoded.Store(new(decoded))
	}
	return decoded, err
}

func valueOf[V any](decoded any) V {
	value, _ := decoded.(*V) // as Decode has made it
	return *value
}

// GetStored is Get that returns what the value is decoded from, which is nil if there is none. It is for
// a caller who writes the value back, so it fails where Get would do without the row.
func (c *Cache[K, V]) GetStored(ctx context.Context, partition int32, key []byte, name K) ([]byte, error) {
	r := read{key: Key[any]{partition, string(key), name}, needsRow: true}
	if _, _, err := c.get(ctx, &r); err != nil {
		return nil, err
	}
	return c.stored(r.key.Text, r.value), nil
}

// GetMany reads keys with as few loads as it can, and calls each for those that have a value.
func (c *Cache[K, V]) GetMany(ctx context.Context, keys []Key[K], each func(index int, value V)) error {
	untyped := make([]Key[any], len(keys))
	for i, key := range keys {
		untyped[i] = key.untyped()
	}
	return c.getMany(ctx, untyped, func(index int, decoded any) { each(index, valueOf[V](decoded)) })
}

// Preload reads the rows of the keys that list gives, until they would fill the cache. No more than limit
// can fit. It returns how many it has read.
func (c *Cache[K, V]) Preload(ctx context.Context, list func(limit int64) (iter.Seq[Key[K]], error)) (int, error) {
	keys, err := list(c.capacity())
	if err != nil {
		return 0, err
	}
	return c.preload(ctx, func(yield func(Key[any]) bool) {
		keys(func(key Key[K]) bool { return yield(key.untyped()) })
	})
}
