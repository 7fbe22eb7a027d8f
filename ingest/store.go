package ingest

import (
	"context"
	"fmt"
	"sync/atomic"

	"github.com/writebehind/writebehind/topics"
)

// Store is one stream, with keys of type K and values of type V. It is safe for concurrent use.
//
// K is a string, an integer, a bool, a byte array, an encoding.TextMarshaler such as a UUID or a time,
// or a driver.Valuer such as pgtype.UUID. For a key of several columns it is a struct of those or, with
// Postgres, a string that holds the JSON array.
//
// V is a struct or a map, or a pointer to one. A field goes to the column that its json tag, its db tag
// or its name matches, so DisplayName finds display_name. It is stored as pgx would store it, and read as
// pgx would scan it; a number in an interface is read as a json.Number. A key column in V must be zero or
// equal the key, and reads fill it in. A document, and a V with JSON methods of its own, go through
// encoding/json whole.
//
// In a merge stream V is both the change that Put takes and the row that Get returns, so tag its fields
// omitzero.
//
// An append stream is always write-only, and has no Delete. Each Put is a new row, so repeating one of
// unknown outcome can make two. Its key only chooses the partition: for none, pass the empty string, or
// let K be struct{}.
type Store[K comparable, V any] struct {
	name   string
	client *Client
	parts  *parts
	bound  atomic.Pointer[typedBinding[K, V]]
}

// Open opens a stream with the default [Options]. With Postgres the stream's Name is enough. Without,
// it must also give Partitions; Key, if that has several columns or PartitionBy is set; and Topic,
// PartitionBy, Document and Append where they are not the default.
//
// Given that much, Open also succeeds while Postgres is down. The store then writes as one without Postgres
// does, and its reads begin once Postgres is back. If it then finds that Open would have refused the definition
// or the types, its calls fail with [ErrStreamChanged]. A temporary failure of Open wraps [ErrUnavailable].
//
// Open compares V with the table. If no value could be stored, the error wraps [ErrInvalid]. Lesser
// mismatches, such as a column that each Put would reset, are logged; see [Options].Strict.
func Open[K comparable, V any](ctx context.Context, client *Client, stream topics.Stream) (*Store[K, V], error) {
	return OpenWith(ctx, client, stream, Options[K, V]{})
}

// OpenWith is [Open] with options. The store recovers the journal's unflushed tail in the
// background, and reads wait for that.
func OpenWith[K comparable, V any](ctx context.Context, client *Client, stream topics.Stream, options Options[K, V]) (*Store[K, V], error) {
	given := options
	options, err := given.withDefaults(client.source != nil)
	if err != nil {
		return nil, streamError(stream.Name, err)
	}
	r, err := client.resolve(ctx, stream, options.openTimeout())
	if err != nil {
		return nil, fmt.Errorf("writebehind: %w", err)
	}
	if r.stream.Append {
		given.WriteOnly = true
		options, _ = given.withDefaults(client.source != nil) // it has passed above
	}
	s := &Store[K, V]{name: stream.Name, client: client}
	s.parts = newParts(client, r, settings{
		limit: options.Limit, atLimit: options.AtLimit, readTimeout: options.ReadTimeout, writeThrough: options.WriteThrough,
		highWater: options.HighWater, onHighWater: options.OnHighWater, onReject: options.OnReject,
	})
	b, err := s.bind(ctx, r.stream, r.source, options)
	if err != nil {
		s.parts.stop()
		return nil, streamError(stream.Name, withOutage(r.outage, markUnavailable(err)))
	}
	s.bound.Store(b)
	s.parts.start(ctx, client, r.topic, &b.binding)
	if r.outage != nil {
		s.parts.run(func(ctx context.Context) { s.attach(ctx, stream, options) })
	}
	if err := client.add(stream.Name, s); err != nil {
		_ = s.parts.close(ctx) // nothing has been written
		return nil, streamError(stream.Name, err)
	}
	client.producer.Use(r.topic)
	return s, nil
}

// Close refuses new calls and waits for the journal to acknowledge the writes in flight. It needs
// no sink. If ctx ends first, the store is closed all the same, and the error wraps [ErrOutcomeUnknown].
//
// The error also wraps the failures of asynchronous writes, as that of [Store.Flush] does. Close
// waits for a running callback or Load only until ctx ends.
func (s *Store[K, V]) Close(ctx context.Context) error {
	err := s.parts.close(ctx)
	s.client.remove(s.name, s)
	if err != nil {
		return streamError(s.name, err)
	}
	return nil
}
