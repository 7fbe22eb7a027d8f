// Package retry paces the loops that try again without limit, and keeps their logs short.
package retry

import (
	"context"
	"log/slog"
	"math/rand/v2"
	"sync"
	"time"
)

const (
	firstDelay = 20 * time.Millisecond
	// The longest delay is also how long a loop may take to notice that an outage is over.
	longestDelay = 2 * time.Second
	logEvery     = 30 * time.Second
)

// Backoff gives growing, jittered delays. The zero value is ready.
type Backoff struct{ delay time.Duration }

// Wait sleeps for the next delay. It returns false if ctx ended first.
func (b *Backoff) Wait(ctx context.Context) bool {
	b.delay = min(max(2*b.delay, firstDelay), longestDelay)
	return Sleep(ctx, b.delay/2+rand.N(b.delay/2))
}

// Reset makes the next delay the shortest again.
func (b *Backoff) Reset() { b.delay = 0 }

// Sleep waits for d. It returns false if ctx ended first.
func Sleep(ctx context.Context, d time.Duration) bool {
	timer := time.NewTimer(d)
	defer timer.Stop()
	select {
	case <-timer.C:
		return ctx.Err() == nil
	case <-ctx.Done():
		return false
	}
}

// Log reports one recurring kind of trouble: at once, then twice a minute with a count, and
// when it has ended. It is safe for concurrent use.
type Log struct {
	logger *slog.Logger
	what   string

	mu       sync.Mutex
	loggedAt time.Time
	count    int
	open     bool
}

// NewLog returns a Log whose warnings have the message what.
func NewLog(logger *slog.Logger, what string) *Log { return &Log{logger: logger, what: what} }

// Report records the outcome of one try; nil is success.
func (l *Log) Report(err error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if err == nil {
		if l.open {
			l.open = false
			l.logger.Info("recovered", "from", l.what)
		}
		return
	}
	l.count++
	if time.Since(l.loggedAt) >= logEvery {
		l.logger.Warn(l.what, "error", err, "times", l.count)
		l.loggedAt, l.count, l.open = time.Now(), 0, true
	}
}
