package journal

import (
	"cmp"
	"errors"
	"fmt"
	"math/rand/v2"
	"time"
)

// How long a cursor may get nowhere before that is a stall. A change of leader takes less than the first.
const (
	stallWithError   = 3 * time.Second
	stallInSilence   = 10 * time.Second
	stallTransaction = 30 * time.Second
	// stallThrottle is the shortest throttle that counts as a stall. Shorter ones are only logged.
	stallThrottle = time.Second

	firstRetry, longestRetry = 20 * time.Millisecond, 2 * time.Second
)

var (
	errSilence         = errors.New("no records and no error have come from its leader")
	errNoBatch         = errors.New("its broker has records there and sends no whole batch of them; make another replica the leader")
	errOpenTransaction = errors.New("a producer has left a transaction open; end it, or wait for its timeout")
)

// health says whether a cursor is getting anywhere. The fetcher's lock guards it.
type health struct {
	movedAt time.Time // when it was last read, got records, or was found at the end
	cause   error     // the last reason since then

	delay   time.Duration
	retryAt time.Time
	leader  leader // the last that was known

	throttle       error
	throttledUntil time.Time
}

func (h *health) moved() { h.movedAt, h.cause = time.Now(), nil }

// succeeded takes an answer with records, or one that finds the cursor at the end.
func (h *health) succeeded() {
	h.delay = 0
	h.moved()
}

// idle takes an answer from a broker that may give nothing more yet, though the journal goes on.
func (h *health) idle(behindTransaction bool) {
	h.delay, h.cause = 0, nil
	if behindTransaction {
		h.cause = errOpenTransaction
	}
}

// crowdedOut takes an answer that other partitions have filled. Waiting for a turn on a busy link is
// no stall, unless the cursor's last turn brought nothing.
func (h *health) crowdedOut() {
	if !errors.Is(h.cause, errNoBatch) {
		h.succeeded()
	}
}

func (h *health) backOff(cause error) {
	h.delay = min(max(2*h.delay, firstRetry), longestRetry)
	h.cause, h.retryAt = cause, time.Now().Add(h.delay/2+rand.N(h.delay/2))
}

// follow ends the backing off if the partition has another leader, or a new term of the same.
func (h *health) follow(l leader) {
	if l.broker != h.leader.broker || l.epoch != h.leader.epoch {
		h.delay, h.retryAt = 0, time.Time{}
	}
	h.leader = l
}

func (h *health) throttled(cause error, wait time.Duration) {
	h.cause = cmp.Or(h.cause, cause) // short throttles are a stall too, if no record comes between them
	if wait >= stallThrottle {
		// The margin covers the next request, so that the state does not flicker between throttles.
		h.throttle, h.throttledUntil = cause, time.Now().Add(wait+time.Second)
	}
}

func (h *health) stall(now time.Time) error {
	if now.Before(h.throttledUntil) {
		return h.throttle
	}
	limit := stallWithError
	if h.cause == nil {
		limit = stallInSilence
	} else if errors.Is(h.cause, errOpenTransaction) {
		limit = stallTransaction
	}
	if now.Sub(h.movedAt) < limit {
		return nil
	}
	return cmp.Or(h.cause, errSilence)
}

// stall is for a cursor with nothing to read. The caller holds the reader's lock.
func (c *Cursor) stall(now time.Time) error {
	r := c.reader
	if !r.isFull() {
		return c.health.stall(now)
	}
	if now.Sub(c.health.movedAt) < stallInSilence {
		return nil
	}
	fullest := c
	for _, other := range r.cursors {
		if other.queued > fullest.queued {
			fullest = other
		}
	}
	return fmt.Errorf("the buffer is full, since partition %d has %d bytes that are fetched and not yet read; "+
		"see what that partition waits for, or allow more memory", fullest.partition, fullest.queued)
}

// Stall says why a cursor that waits for records gets none, or returns nil. It does no I/O.
func (r *Reader) Stall() (stall error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	now, lowest := time.Now(), int32(-1)
	for partition, c := range r.cursors {
		if c.err != nil || c.queued > 0 || stall != nil && partition > lowest {
			continue
		}
		if err := c.stall(now); err != nil {
			stall, lowest = fmt.Errorf("kafka: fetch from topic %s, partition %d, at offset %d: %w", r.config.Topic, partition, c.fetch.Offset, err), partition
		}
	}
	return stall
}
