package testrig

import (
	"cmp"
	"context"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/writebehind/writebehind/ingest"
	"github.com/writebehind/writebehind/internal/testkit/testenv"
	"github.com/writebehind/writebehind/topics"
)

// Connect returns a new client, as another instance of a service would have.
func (r *Rig) Connect(changes ...func(*ingest.Config)) *ingest.Client {
	r.T.Helper()
	config := ingest.Config{Kafka: r.Kafka, Postgres: r.Pool, Group: r.Topic(), Logger: r.Logger()}
	for _, change := range changes {
		change(&config)
	}
	client, err := ingest.Connect(r.Ctx, config)
	require.NoError(r.T, err)
	r.T.Cleanup(func() {
		if r.CleanClose {
			assert.NoError(r.T, client.Close(r.Ctx))
			return
		}
		ctx, cancel := context.WithTimeout(r.Ctx, time.Second)
		defer cancel()
		_ = client.Close(ctx) // some tests leave writes in flight on purpose
	})
	return client
}

// Open opens the stream by name on a new client, so with an empty cache. Its default ReadTimeout
// allows for a machine under load.
func Open[K comparable, V any](r *Rig, options ingest.Options[K, V], changes ...func(*ingest.Config)) *ingest.Store[K, V] {
	r.T.Helper()
	store, err := TryOpen(r, options, changes...)
	require.NoError(r.T, err)
	return store
}

// TryOpen is [Open] for a stream that may be refused.
func TryOpen[K comparable, V any](r *Rig, options ingest.Options[K, V], changes ...func(*ingest.Config)) (*ingest.Store[K, V], error) {
	r.T.Helper()
	options.ReadTimeout = cmp.Or(options.ReadTimeout, testenv.Patience)
	return ingest.OpenWith(r.Ctx, r.Connect(changes...), topics.Stream{Name: r.Stream.Name}, options)
}
