package formats

import (
	"fmt"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/writebehind/writebehind/internal/cli/ops"
	"github.com/writebehind/writebehind/internal/model"
	"github.com/writebehind/writebehind/topics"
)

var fromDebezium = topics.Stream{KeyFormat: topics.FormatJSON, Changes: topics.Debezium}

const unchanged = "__debezium_unavailable_value"

func event(op string, id, n int, body string) string {
	return fmt.Sprintf(`{"id":%d}|{"op":%q,"after":{"id":%[1]d,"n":%[3]d,"body":%[4]q}}`, id, op, n, body)
}

func TestAnUnchangedValueIsKeptOrItsLackIsReported(t *testing.T) {
	r := newRig(t, `create table t (id int primary key, n int constraint small check (n < 100), body text)`)
	r.define(fromDebezium)
	r.produce(
		event("c", 1, 1, "long"), event("u", 1, 2, unchanged), event("u", 1, 3, unchanged),
		event("u", 2, 1, unchanged),                              // the table never had its row
		event("c", 3, 1, unchanged), event("u", 3, 2, unchanged), // its key was changed
		event("c", 4, 1, "old"), event("u", 4, 100, "new"), event("u", 4, 2, unchanged), // the value came in a bad record
		event("c", 5, 100, "old"), event("u", 5, 1, "new"), event("u", 5, 2, unchanged), // and here again in a good one
	)
	r.Drain()
	r.requireRows("(1,3,long)", "(4,1,old)", "(5,2,new)")
	r.requireLetters("has no row to take it from", `column "body": the change event lacks its value`, "has no row", "small", "an earlier event of its key")
	require.Empty(t, r.verify())

	r.Exec(`alter table t drop constraint small; insert into t values (2, 0, 'copied')`)
	r.redrive()
	r.requireRows("(1,3,long)", "(2,1,copied)", "(4,2,new)", "(5,2,new)")
	r.requireLetters("lacks its value", "has no row")
}

// A transform that flattens the events leaves the placeholders in, with nothing to say that the row keeps its value.
func TestAPlaceholderInAFlattenedEventIsNeverStored(t *testing.T) {
	r := newRig(t, `create table t (id int primary key, blob bytea, words text[])`)
	r.define(topics.Stream{ValueFormat: topics.FormatConnect})
	const envelope = `|{"schema":{"type":"struct","fields":[{"field":"blob","type":"bytes"}]},"payload":`
	r.produce(`1`+envelope+`{"blob":"X19kZWJleml1bV91bmF2YWlsYWJsZV92YWx1ZQ=="}}`, `2`+envelope+`{"words":["`+unchanged+`"]}}`, `3`+envelope+`{"words":["a"]}}`)
	r.Drain()
	r.requireRows("(3,,{a})")
	r.requireLetters(`column "blob": the value is Debezium's placeholder`, `column "words": the value is Debezium's placeholder`)
}

func TestATruncateHoldsTheStreamForAnOperator(t *testing.T) {
	r := newRig(t, `create table t (id int primary key, n int, body text)`)
	r.define(fromDebezium)
	at := time.Now().Add(-time.Minute).Truncate(time.Second)
	write := func(partition int32, after time.Duration, id int) {
		r.Send(&kgo.Record{
			Partition: partition, Timestamp: at.Add(after), Key: fmt.Append(nil, id), Value: fmt.Appendf(nil, `{"op":"c","after":{"id":%d}}`, id),
		})
	}
	write(0, -time.Second, 1)
	write(1, -time.Second, 2)
	r.Send(&kgo.Record{Timestamp: at, Value: []byte(`{"op":"t"}`)})
	write(0, time.Second, 3)
	write(1, time.Second, 4)
	err := r.TryDrain()
	require.ErrorContains(t, err, "truncated")
	require.ErrorContains(t, err, at.UTC().Format(time.RFC3339))
	require.ErrorContains(t, err, "dlq reject t --partition 0 --offset 1")
	r.requireRows("(1,,)", "(2,,)", "(4,,)")
	r.requireLetters()

	// These are the manual's steps.
	require.NoError(t, r.operator.Pause(r.Ctx, "t", ""))
	r.Exec(`truncate t`)
	_, err = r.operator.Replay(r.Ctx, "t", at)
	require.NoError(t, err)
	_, err = r.operator.Reject(r.Ctx, "t", model.Place{Offset: 1})
	require.NoError(t, err)
	_, err = r.operator.Resume(r.Ctx, "t")
	require.NoError(t, err)
	r.Drain()
	r.requireRows("(3,,)", "(4,,)")
	r.requireLetters("gave this record up")
	require.Empty(t, r.verify())
	r.Exec(`delete from t`)
	require.Equal(t, []string{"3 missing", "4 missing"}, r.verify())
}

func TestNoRedriveBringsBackATruncatedRow(t *testing.T) {
	t.Parallel()
	for _, follow := range []bool{true, false} {
		t.Run(fmt.Sprint("follow=", follow), func(t *testing.T) {
			r := newRig(t, `create table t (id int primary key, n int constraint positive check (n > 0))`)
			r.define(fromDebezium)
			at := time.Now().Add(-time.Minute).Truncate(time.Second)
			write := func(partition int32, after time.Duration, id int) {
				r.Send(&kgo.Record{
					Partition: partition, Timestamp: at.Add(after), Key: fmt.Append(nil, id), Value: fmt.Appendf(nil, `{"op":"c","after":{"id":%d,"n":0}}`, id),
				})
			}
			write(0, 0, 1)
			write(1, -time.Second, 2)
			r.Send(&kgo.Record{Timestamp: at, Value: []byte(`{"op":"t"}`)})
			write(0, 0, 3)
			write(1, time.Second, 4)
			require.ErrorContains(t, r.TryDrain(), "truncated")
			_, err := r.operator.DiscardTruncated(r.Ctx, "t")
			require.ErrorContains(t, err, "no open one is a truncate")
			_, err = r.operator.Reject(r.Ctx, "t", model.Place{Offset: 1})
			require.NoError(t, err)
			r.Drain()
			r.requireLetters("positive", "dlq reject`: the source table was truncated", "positive", "positive", "positive")

			r.Exec(`alter table t drop constraint positive`)
			for _, key := range [][]byte{nil, []byte("1"), []byte("2")} {
				_, err = r.operator.Redrive(r.Ctx, "t", ops.Selection{Key: key})
				require.ErrorContains(t, err, "dlq discard t --truncated")
				require.ErrorContains(t, err, "dlq discard t --partition 0 --offset 1")
			}
			want := []string{"(1,0)", "(2,0)", "(3,0)", "(4,0)"}
			if follow {
				want = want[2:]
				_, err = r.operator.DiscardTruncated(r.Ctx, "t")
			} else {
				_, err = r.operator.Discard(r.Ctx, "t", ops.Selection{Partition: new(int32(0)), Offset: new(int64(1))})
			}
			require.NoError(t, err)
			r.redrive()
			r.requireRows(want...)
			r.requireLetters()
			require.Empty(t, r.verify())
		})
	}
}
