package recipes

import (
	"context"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/writebehind/writebehind/ingest"
	"github.com/writebehind/writebehind/topics"
)

const countersSchema = `
create table charges (account text, request_id text, units bigint not null, primary key (account, request_id));
create table usage (account text primary key, units bigint not null);

create function add_usage() returns trigger language plpgsql as $$
begin
    insert into usage select account, sum(units) from inserted group by 1
        on conflict (account) do update set units = usage.units + excluded.units;
    return null;
end $$;
create trigger add_usage after insert on charges referencing new table as inserted execute function add_usage();
`

var charges = topics.Stream{Name: "charges", PartitionBy: []string{"account"}}

type ChargeKey struct{ Account, RequestID string }
type Charge struct{ Units int64 }

// Count is safe to repeat after any error, on any instance.
func Count(ctx context.Context, store *ingest.Store[ChargeKey, Charge], account, requestID string, units int64) error {
	_, err := store.Put(ctx, ChargeKey{account, requestID}, Charge{units})
	return err
}

func TestCountersThatSurviveARetry(t *testing.T) {
	r := newRig(t, countersSchema, charges)
	one, other := open[ChargeKey, Charge](r, 0), open[ChargeKey, Charge](r, 0)
	require.NoError(t, Count(r.Ctx, one, "ada", "first", 5))
	require.NoError(t, Count(r.Ctx, other, "ada", "first", 5))
	require.Equal(t, []string{"(ada,5)"}, r.flushed("table usage"))
	require.NoError(t, Count(r.Ctx, other, "ada", "first", 5))
	require.NoError(t, Count(r.Ctx, one, "ada", "second", 2))
	require.Equal(t, []string{"(ada,7)"}, r.flushed("table usage"))
}
