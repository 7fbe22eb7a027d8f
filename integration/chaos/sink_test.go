//go:build unix

package chaos

import (
	"bytes"
	"context"
	"errors"
	"log/slog"
	"net"
	"os"
	"os/signal"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/writebehind/writebehind/sinkworker"
	"github.com/writebehind/writebehind/topics"
)

type sinkRole struct {
	Group                              string
	Streams                            []topics.Stream
	SessionTimeout, TransactionTimeout time.Duration
}

func (s *sinkRole) config(kafka topics.Cluster, pool *pgxpool.Pool) sinkworker.Config {
	return sinkworker.Config{
		Kafka: kafka, Postgres: pool, Streams: s.Streams, Group: s.Group,
		SessionTimeout: s.SessionTimeout, TransactionTimeout: s.TransactionTimeout, ShutdownTimeout: 2 * time.Second,
	}
}

func (s *sinkRole) run(ctx context.Context, kafka topics.Cluster, pool *pgxpool.Pool) error {
	worker, err := sinkworker.New(s.config(kafka, pool))
	if err != nil {
		return err
	}
	return worker.Run(ctx)
}

// trap is a signal that a sink sends itself at one exact moment of its next flush. The moment is
// found on its connection to Postgres, so the sink's own code needs no hook.
type trap string

const (
	freezeBeforeFlush trap = "freeze-before-flush" // on waking, it sends a flush that is long out of date
	freezeInFlush     trap = "freeze-in-flush"     // with all but the COMMIT sent, so it holds its locks
	killAfterCommit   trap = "kill-after-commit"   // on the COMMIT's reply, so before the group's offsets

	// What a child logs.
	trapSet, trapSprung = "a trap is set", "a trap has sprung"
)

type traps struct {
	next  atomic.Pointer[trap]
	setAt atomic.Int64 // in Unix milliseconds
}

// overdue says that no flush of one request has come, as when the sink owns only partitions of versioned streams.
// The COMMIT of a longer flush then has to do.
func (t *traps) overdue() bool { return time.Since(time.UnixMilli(t.setAt.Load())) > 10*time.Second }

func (t *traps) set(next trap) {
	t.setAt.Store(time.Now().UnixMilli())
	t.next.Store(&next)
	slog.Info(trapSet, "trap", next)
}

func (t *traps) dial(ctx context.Context, network, address string) (net.Conn, error) {
	conn, err := new(net.Dialer).DialContext(ctx, network, address)
	if err != nil {
		return nil, err
	}
	return &trappedConn{Conn: conn, traps: t}, nil
}

type trappedConn struct {
	net.Conn
	traps    *traps
	advanced atomic.Bool // the last request moved a checkpoint, and did not commit
	flushing atomic.Bool // the last request committed a flush
}

func (c *trappedConn) springs(which trap) bool {
	next := c.traps.next.Load()
	return c.flushing.Load() && next != nil && *next == which && c.traps.next.CompareAndSwap(next, nil)
}

func (c *trappedConn) Write(data []byte) (sent int, err error) {
	commit := bytes.LastIndex(data, []byte("commit\x00"))
	advances := bytes.Contains(data, []byte("writebehind.advance")) && !bytes.Contains(data, []byte(quietStream))
	advanced := c.advanced.Swap(advances && commit < 0)
	c.flushing.Store(commit >= 0 && (advances || advanced && c.traps.overdue()))
	switch {
	case c.springs(freezeInFlush):
		if sent, err = c.Conn.Write(data[:commit]); err != nil {
			c.traps.set(freezeInFlush)
			return sent, err
		}
	case !c.springs(freezeBeforeFlush):
		return c.Conn.Write(data)
	}
	raise(syscall.SIGSTOP)
	// A thread that is frozen on its way into the kernel is past caring about deadlines.
	for {
		_ = c.SetWriteDeadline(time.Time{}) // a closed connection fails the write too
		n, err := c.Conn.Write(data[sent:])
		if sent += n; !errors.Is(err, os.ErrDeadlineExceeded) {
			return sent, err
		}
	}
}

func (c *trappedConn) Read(data []byte) (int, error) {
	n, err := c.Conn.Read(data)
	if bytes.Contains(data[:n], []byte("COMMIT\x00")) && c.springs(killAfterCommit) {
		raise(syscall.SIGKILL)
	}
	return n, err
}

// raise returns at the next SIGCONT: another thread may take the signal, and let this one run on.
func raise(s syscall.Signal) {
	continued := make(chan os.Signal, 1)
	signal.Notify(continued, syscall.SIGCONT)
	defer signal.Stop(continued)
	slog.Info(trapSprung, "signal", s)
	if err := syscall.Kill(os.Getpid(), s); err != nil {
		panic(err)
	}
	<-continued
}
