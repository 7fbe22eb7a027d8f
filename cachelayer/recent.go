package cachelayer

import "hash/maphash"

// recent remembers a partition's latest changes. An own write comes twice, from its acknowledgement and
// from the follower, and looking its key up again would be a sixth of its cost. The zero value is empty, and
// the partition's lock guards it.
type recent []uint64

// recentChanges is about what a busy follower lags by.
const recentChanges = 2048

// mark names a change by its key too, since a truncated journal gives an offset out again.
type mark struct {
	slot int64
	sum  uint64
}

func (c *core) markOf(key []byte, offset int64) mark {
	return mark{slot: offset % recentChanges, sum: maphash.Bytes(c.seed, key) + uint64(offset)}
}

func (r *recent) has(m mark) bool { return *r != nil && (*r)[m.slot] == m.sum }

func (r *recent) add(m mark) {
	if *r == nil {
		*r = make(recent, recentChanges)
	}
	(*r)[m.slot] = m.sum
}
