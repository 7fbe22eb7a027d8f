package sinkworker

import (
	"context"
	"encoding/json"
	"errors"

	"github.com/jackc/pgx/v5"

	"github.com/writebehind/writebehind/internal/model"
)

// Writer writes a batch in the sink's own transaction. The batch is coalesced, so no key comes twice;
// only that of an append stream has every record, in order. The stream's table still defines the key
// and the fields, and records are checked against it first.
//
// What it does in tx takes effect exactly once; anything else may be repeated or undone. It is
// called concurrently, and may be called several times in one transaction. A Postgres error that
// it returns is treated as the sink's own would be. Any other error is retried without limit,
// unless it wraps [ErrReject].
//
// A panic rolls the transaction back, and holds the stream until a retry passes; it makes no dead
// letter.
//
// ctx ends at TransactionTimeout or ShutdownTimeout, or sooner if the Writer has been running for
// seconds while another stream gets no transaction. A Writer that does not return then loses its
// connection, and its partition waits for it.
//
// Reads and versions go by the stream's table. If a Writer does not write that, stores need their own
// Load, or must be write-only. Every worker of the stream must have the Writer: one without, such as
// `writebehind sink`, writes to the table itself.
type Writer func(ctx context.Context, tx pgx.Tx, batch []Change) error

// ErrReject is for a [Writer]'s error to wrap. It says that some change in the batch is bad.
// The sink calls again with smaller batches to find it, and the error's text
// becomes its dead letter's reason.
var ErrReject = errors.New("rejected")

// Change is one key's records in a window, coalesced into one write.
type Change struct {
	// Key is the key as the journal spells it.
	Key string
	// Value is nil for a delete. It is the record's value or, in a merge or optimistic stream, the
	// folded change by column name. It is valid only during the call.
	Value json.RawMessage
	// Partition and Offset are those of the last record that went into it.
	Partition int32
	Offset    int64
}

// lentTx keeps a writer from ending the transaction, which would part its rows from the checkpoint.
type lentTx struct{ pgx.Tx }

var errLent = model.SetupErrorf("a custom writer must not commit or roll back the sink's transaction")

func (lentTx) Commit(context.Context) error   { return errLent }
func (lentTx) Rollback(context.Context) error { return errLent }
