package sinkworker

import (
	"fmt"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/writebehind/writebehind/internal/gauges"
	"github.com/writebehind/writebehind/internal/plain"
)

// State says whether a stream is being applied.
type State string

// The states.
const (
	Running State = "running"
	// Waiting is passing trouble, such as an outage. The stream resumes by itself.
	Waiting State = "waiting"
	// Held is a fault in the set-up. The stream resumes by itself once that is mended.
	Held State = "held"
	// Paused is by an operator, by PauseAbove, or by the flush hours.
	Paused State = "paused"
	// Stopped says that the journal has lost records or is not the same one. An operator must accept that.
	Stopped State = "stopped"
)

// Stats is a snapshot of one stream in one worker.
type Stats struct {
	State State
	// Reason explains any state but Running.
	Reason string
	// Partitions is how many this worker owns.
	Partitions int

	// LagRecords, Lag, RetentionLeft and OpenDeadLetters are of the whole stream, whoever owns it.
	LagRecords int64
	// Lag is the time since the slowest partition was caught up. It grows while the sink is stuck.
	Lag time.Duration
	// Horizon is how long the journal keeps what the table needs, and RetentionLeft what Lag leaves of
	// that. Both are zero where nothing expires.
	Horizon, RetentionLeft time.Duration
	OpenDeadLetters        int64

	// The rest count this worker's work since it started. Rows includes deletes.
	Records, Rows, Transactions, DeadLetters, Conflicts int64
	// The retries by cause. RecordRetries are the splits that look for a bad record, and Fenced the
	// flushes that found their checkpoint moved.
	PassingRetries, SetupRetries, RecordRetries, Fenced int64
}

type counters struct {
	records, rows, transactions, deadLetters, conflicts atomic.Int64
	passingRetries, setupRetries, recordRetries, fenced atomic.Int64
}

// Stats returns a snapshot of each stream, by name. It does no I/O.
func (w *Worker) Stats() map[string]Stats {
	all := make(map[string]Stats, len(w.streams))
	for _, s := range w.streams {
		c, seen := &s.counters, s.see()
		stats := Stats{
			Horizon: seen.horizon, OpenDeadLetters: seen.openLetters,
			Records: c.records.Load(), Rows: c.rows.Load(), Transactions: c.transactions.Load(), DeadLetters: c.deadLetters.Load(), Conflicts: c.conflicts.Load(),
			PassingRetries: c.passingRetries.Load(), SetupRetries: c.setupRetries.Load(), RecordRetries: c.recordRetries.Load(), Fenced: c.fenced.Load(),
		}
		stats.State, stats.Reason = s.state()
		s.mu.Lock()
		stats.Partitions = len(s.partitions)
		s.mu.Unlock()
		for p, at := range seen.caughtUp {
			behind := max(seen.ends[p]-seen.stored.Checkpoints[p].Offset, 0)
			// Without news from Kafka, nobody can say that nothing has been written.
			if stats.LagRecords += behind; behind > 0 || time.Since(seen.endsAt) > 2*lookTimeout {
				stats.Lag = max(stats.Lag, time.Since(at))
			}
		}
		if stats.Horizon > 0 {
			stats.RetentionLeft = max(stats.Horizon-stats.Lag, 0)
		}
		all[s.config.Name] = stats
	}
	return all
}

// count records a committed transaction.
func (t *transaction) count(took time.Duration) {
	if t.hi == t.lo {
		return
	}
	c := &t.stream.counters
	c.records.Add(int64(t.hi - t.lo))
	c.rows.Add(int64(len(t.plan.steps)))
	c.transactions.Add(1)
	c.conflicts.Add(int64(len(t.plan.conflicts)))
	if !t.redrive {
		records, letters := t.unexcused()
		t.recent.add(records, len(letters))
	}
	for _, conflict := range t.plan.conflicts {
		t.stream.conflicts.Report(conflictError{t.window.key(conflict.record).Text, conflict.reason, string(t.mapping.OnConflict)})
	}
	t.worker.metrics.seconds.WithLabelValues(t.stored.Name).Observe(took.Seconds())
	t.worker.metrics.rows.WithLabelValues(t.stored.Name).Observe(float64(len(t.plan.steps)))
}

// conflictError is worded only if it is logged.
type conflictError struct {
	key            []byte
	reason, policy string
}

func (e conflictError) Error() string {
	return fmt.Sprintf("key %s: %s (%s)", plain.Quote(e.key), e.reason, e.policy)
}

type metrics struct {
	collector     prometheus.Collector
	seconds, rows *prometheus.HistogramVec
}

func newMetrics(w *Worker) *metrics {
	const prefix = "writebehind_sink_"
	m := &metrics{
		seconds: prometheus.NewHistogramVec(prometheus.HistogramOpts{
			Name: prefix + "flush_duration_seconds", Help: "Time that a committed transaction took.", Buckets: prometheus.ExponentialBuckets(0.001, 2, 16),
		}, []string{"stream"}),
		rows: prometheus.NewHistogramVec(prometheus.HistogramOpts{
			Name: prefix + "flush_rows", Help: "Rows in a committed transaction.", Buckets: prometheus.ExponentialBuckets(1, 4, 9),
		}, []string{"stream"}),
	}
	type metric = gauges.Metric[Stats]
	count := func(name, help string, read func(Stats) int64) metric {
		return metric{Name: prefix + name, Help: help, Read: func(s Stats) float64 { return float64(read(s)) }}
	}
	retries := func(class string, read func(Stats) int64) metric {
		retry := count("retries_total", "Transactions that were tried again, by cause.", read)
		retry.Label, retry.Value = "class", class
		return retry
	}
	list := []metric{
		count("lag_records", "Records past the checkpoints, over the whole stream.", func(s Stats) int64 { return s.LagRecords }),
		{Name: prefix + "lag_seconds", Help: "Time since the stream's slowest partition was caught up.", Read: func(s Stats) float64 { return s.Lag.Seconds() }},
		{
			Name: prefix + "retention_left_seconds", Help: "Time before the journal may drop something unapplied.",
			Read: func(s Stats) float64 { return s.RetentionLeft.Seconds() }, Skip: func(s Stats) bool { return s.Horizon == 0 },
		},
		count("partitions", "Partitions that this worker owns.", func(s Stats) int64 { return int64(s.Partitions) }),
		count("records_total", "Records applied or rejected.", func(s Stats) int64 { return s.Records }),
		count("rows_total", "Rows written or deleted.", func(s Stats) int64 { return s.Rows }),
		count("conflicts_total", "Records in conflict with their row's version.", func(s Stats) int64 { return s.Conflicts }),
		count("dead_letters_total", "Records rejected.", func(s Stats) int64 { return s.DeadLetters }),
		count("open_dead_letters", "Open dead letters, over the whole stream.", func(s Stats) int64 { return s.OpenDeadLetters }),
		retries("passing", func(s Stats) int64 { return s.PassingRetries }),
		retries("setup", func(s Stats) int64 { return s.SetupRetries }),
		retries("record", func(s Stats) int64 { return s.RecordRetries }),
		retries("fenced", func(s Stats) int64 { return s.Fenced }),
	}
	for _, state := range []State{Running, Waiting, Held, Paused, Stopped} {
		list = append(list, metric{
			Name: prefix + "state", Help: "1 for the state that the stream is in.", Label: "state", Value: string(state),
			Read: func(s Stats) float64 { return gauges.Flag(s.State == state) },
		})
	}
	m.collector = gauges.New(list, w.Stats, m.seconds, m.rows)
	return m
}
