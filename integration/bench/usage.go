package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/prometheus/procfs"
)

// usage is what the database and the sinks have used since they started.
type usage struct {
	databaseCPU, sinkCPU time.Duration
	walBytes             int64
	// peakBytes is the sum of the sinks' peaks of resident memory.
	peakBytes uint64
}

// tick is the unit of CPU time in /proc, on every Linux.
const tick = 10 * time.Millisecond

// metered times work that brings records to the database, and reports what each cost there and
// in the sinks.
func (s *stage) metered(ctx context.Context, records int, sinks []*process, role string, work func() error) (sample, error) {
	if _, err := s.pool.Exec(ctx, "checkpoint"); err != nil {
		return nil, err
	}
	for _, p := range sinks {
		const resetPeak = "5"
		if err := os.WriteFile(fmt.Sprintf("/proc/%d/clear_refs", p.pid()), []byte(resetPeak), 0); err != nil {
			return nil, errors.Join(err, p.alive())
		}
	}
	before, err := s.usage(ctx, sinks)
	if err != nil {
		return nil, err
	}
	elapsed, err := s.timed(role, work)
	if err != nil {
		return nil, err
	}
	after, err := s.usage(ctx, sinks)
	if err != nil {
		return nil, err
	}
	n := float64(records)
	got := sample{
		rate:        n / elapsed.Seconds(),
		databaseCPU: float64((after.databaseCPU - before.databaseCPU).Microseconds()) / n,
		walBytes:    float64(after.walBytes-before.walBytes) / n,
	}
	if len(sinks) > 0 {
		got[sinkCPU] = float64((after.sinkCPU - before.sinkCPU).Microseconds()) / n
		got[peakMemory] = float64(after.peakBytes) / (1 << 20)
	}
	return got, nil
}

func (l *lab) usage(ctx context.Context, sinks []*process) (u usage, err error) {
	for _, p := range sinks {
		proc, err := procfs.NewProc(p.pid())
		if err != nil {
			return u, errors.Join(err, p.alive())
		}
		stat, statErr := proc.Stat()
		status, statusErr := proc.NewStatus()
		if err := errors.Join(statErr, statusErr); err != nil {
			return u, err
		}
		u.sinkCPU += time.Duration(stat.UTime+stat.STime) * tick
		u.peakBytes += status.VmHWM
	}
	if u.databaseCPU, err = familyCPU(l.postgres.PID()); err != nil {
		return u, err
	}
	err = l.pool.QueryRow(ctx, "select (pg_current_wal_insert_lsn() - '0/0')::bigint").Scan(&u.walBytes)
	return u, err
}

// familyCPU is the CPU time of a process and of its children, ended ones included.
func familyCPU(parent int) (time.Duration, error) {
	all, err := procfs.AllProcs()
	if err != nil {
		return 0, err
	}
	var ticks int
	for _, proc := range all {
		if stat, err := proc.Stat(); err == nil && (stat.PID == parent || stat.PPID == parent) { // an error: it has just ended
			ticks += int(stat.UTime+stat.STime) + stat.CUTime + stat.CSTime
		}
	}
	return time.Duration(ticks) * tick, nil
}
