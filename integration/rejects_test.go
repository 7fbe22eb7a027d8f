package integration

import (
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/writebehind/writebehind/ingest"
	"github.com/writebehind/writebehind/internal/model"
	"github.com/writebehind/writebehind/internal/postgres"
	"github.com/writebehind/writebehind/internal/testkit/testenv"
	"github.com/writebehind/writebehind/internal/testkit/testrig"
	"github.com/writebehind/writebehind/sinkworker"
	"github.com/writebehind/writebehind/topics"
)

// countStatements counts the statements that write to t, rolled back or not.
const countStatements = `;
	create sequence statements;
	create function count_statement() returns trigger language plpgsql as $$ begin perform nextval('statements'); return null; end $$;
	create trigger counting before insert on t for each statement execute function count_statement()`

func scoreLines(n int, points func(i int) int) []string {
	lines := make([]string, n)
	for i := range lines {
		lines[i] = fmt.Sprintf(`%d|{"points":%d}`, i, points(i))
	}
	return lines
}

func TestOneBadRecordAmongTenThousandCostsTensOfStatements(t *testing.T) {
	t.Parallel()
	r := testrig.New(t, scoresTable+countStatements, topics.Stream{Partitions: 1, Window: time.Hour})
	r.Produce(scoreLines(10_000, func(i int) int { return map[bool]int{true: -1}[i == 6173] })...)
	r.Drain()
	r.RequireDead(map[string]string{"6173": "positive"})
	require.Equal(t, []string{"9999|t"}, r.Query("select count(*), (select last_value between 10 and 30 from statements) from t"))
}

func TestABatchThatIsAllBadCostsAboutAStatementEach(t *testing.T) {
	t.Parallel()
	r := testrig.New(t, scoresTable+countStatements, topics.Stream{Partitions: 1, Window: time.Hour})
	r.Produce(scoreLines(1000, func(int) int { return -1 })...)
	stats := r.Drain()
	require.EqualValues(t, 1000, stats.DeadLetters)
	require.Less(t, stats.Transactions, int64(50))
	require.Equal(t, []string{"t"}, r.Query("select last_value < 1050 from statements"))
}

func TestHostileRecordsAreDeadLettersWithTheirOwnBytes(t *testing.T) {
	t.Parallel()
	r := testrig.Prepare(t, testenv.Database(t), `create table t (id text primary key, doc jsonb)`, topics.Stream{Partitions: 2, MaxRecordBytes: 4 << 20})
	r.Init()
	// A compacted topic would refuse the record without a key.
	_, err := kadm.NewClient(r.Client).AlterTopicConfigs(r.Ctx, []kadm.AlterConfig{{Name: "cleanup.policy", Value: new("delete")}}, r.Stream.Name)
	require.NoError(t, err)
	r.Eventually("a null key is taken", func() bool {
		return r.Client.ProduceSync(r.Ctx, &kgo.Record{Topic: r.Stream.Name, Value: []byte(`{}`)}).FirstErr() == nil
	})

	home := r.Stored().KeyFormat.Partition
	var huge strings.Builder // too long for an index, even compressed
	for i := range 3000 {
		fmt.Fprintf(&huge, "%x", uint32(i)*2654435761)
	}
	records := r.Records(
		"\xff\x00junk|\xfe\x00", `deep|{"doc":`+strings.Repeat("[", 1_000_000)+strings.Repeat("]", 1_000_000)+`}`,
		huge.String()+`|{}`, "escape|{\"\\u001b[2J\\u0000\":1}", `good|{"doc":1}`,
	)
	records = append(records,
		&kgo.Record{Key: []byte{}, Value: []byte(`{}`)},
		&kgo.Record{Key: []byte("empty"), Value: []byte{}, Partition: home([]byte("empty"))},
		&kgo.Record{Key: []byte("astray"), Value: []byte(`{}`), Partition: 1 - home([]byte("astray"))})
	r.Send(records...)

	hooked := make(chan sinkworker.DeadLetter, 100)
	r.Drain(func(c *sinkworker.Config) { c.OnDeadLetter = func(l sinkworker.DeadLetter) { hooked <- l } })
	r.RequireRows("good|1")
	letters := r.Letters(model.StateOpen)
	require.Len(t, letters, 8)
	require.Len(t, hooked, 8)
	require.Nil(t, letters[0].Key)
	require.Contains(t, letters[0].Reason, "no key")
	for i, word := range []string{"UTF-8", "nested", "index row", `\x1b[2J\x00`, "", "empty", "-Z", "murmur2_random"} {
		for _, l := range letters {
			if want := records[i]; l.Partition == want.Partition && l.Offset == want.Offset {
				require.Equal(t, [][]byte{want.Key, want.Value}, [][]byte{l.Key, l.Value})
				require.Contains(t, l.Reason, word)
				word = ""
			}
		}
		require.Empty(t, word, "no dead letter for record %d", i)
	}
	require.NotContains(t, r.Logs.String(), "\x1b")
}

func TestAWriterLearnsOfARejectionAndCachesWithdrawIt(t *testing.T) {
	t.Parallel()
	r := testrig.New(t, scoresTable, topics.Stream{})
	told, othersTold := make(chan *ingest.RejectedError, 10), make(chan *ingest.RejectedError, 10)
	scores := testrig.Open(r, scoreOptions{OnReject: func(e *ingest.RejectedError) { told <- e }})
	other := testrig.Open(r, scoreOptions{OnReject: func(e *ingest.RejectedError) { othersTold <- e }})
	good := put(r, scores, 1, score{"ada", 1})
	bad := put(r, scores, 1, score{"ada", -1})
	put(r, other, 2, score{"bo", 2})
	require.EqualValues(t, -1, get(r, other, 1, ingest.After(bad)).Points)

	r.StartSink()
	var rejected *ingest.RejectedError
	require.ErrorAs(t, scores.Wait(r.Ctx, bad), &rejected)
	require.Equal(t, ingest.RejectedError{Receipt: bad, Key: "1", Value: []byte(`{"name":"ada","points":-1}`), Reason: rejected.Reason}, *rejected)
	require.Contains(t, rejected.Reason, "positive")
	require.NoError(t, scores.Wait(r.Ctx, good))
	require.EqualValues(t, 1, get(r, scores, 1).Points)
	require.Equal(t, rejected, <-told)

	require.NoError(t, other.Flush(r.Ctx), "the rejected write was not its own")
	require.EqualValues(t, 1, get(r, other, 1).Points)
	require.ErrorAs(t, scores.Flush(r.Ctx), &rejected)
	require.NoError(t, scores.Flush(r.Ctx), "each rejection is reported once")

	put(r, scores, 1, score{"ada", 3}, ingest.WriteThrough())
	require.NoError(t, scores.Wait(r.Ctx, bad), "a later write has superseded it")
	r.RequireDead(nil)
	require.Empty(t, othersTold)
}

func TestAReadOfAPendingValueThatDoesNotDecodeGetsTheRow(t *testing.T) {
	t.Parallel()
	r := testrig.New(t, scoresTable, topics.Stream{})
	r.Produce(`1|{"points":1}`, `1|{"points":"many"}`, `2|{"points":"2","name":7}`, `3|{"points":3}`, `3|{"points":`)
	scores := testrig.Open(r, scoreOptions{})
	require.Equal(t, []score{{"7", 2}, {"", 3}}, []score{get(r, scores, 2), get(r, scores, 3)})
	_, err := scores.Get(briefly(r), 1)
	require.ErrorIs(t, err, ingest.ErrBehind)
	r.StartSink()
	require.EqualValues(t, 1, get(r, scores, 1).Points)
}

func TestARedriveReachesCachesAndPutsNothingOlderOverNewer(t *testing.T) {
	t.Parallel()
	r := testrig.New(t, scoresTable, topics.Stream{Partitions: 1})
	scores := testrig.Open(r, scoreOptions{TTL: time.Hour})
	r.StartSink()
	r.Produce(`1|{"points":-1}`, `1|{"points":-2}`, `2|{"points":-1}`, `3|{"points":"x"}`)
	require.NoError(t, scores.Flush(r.Ctx))
	_, err := scores.Get(r.Ctx, 1)
	require.ErrorIs(t, err, ingest.ErrNotFound)

	r.Exec(`alter table t drop constraint positive`)
	r.Produce(`2|{"points":2}`)
	r.Redrive()
	r.AwaitRows("1|NULL|-2", "2|NULL|2")
	r.Drain()
	r.RequireDead(map[string]string{"3": "bigint"})
	r.Eventually("the cache has dropped its miss", func() bool {
		_, err := scores.Get(r.Ctx, 1)
		return err == nil
	})
}

func TestALetterWhoseKeyWasRejectedIsSupersededToo(t *testing.T) {
	t.Parallel()
	r := testrig.New(t, `create table t (id smallint primary key, n int)`, topics.Stream{})
	r.Produce(`70000|{"n":1}`, `80000|{"n":1}`)
	r.Drain()
	r.Exec(`alter table t alter id type int`)
	r.Produce(`70000|{"n":2}`)
	r.Drain()
	r.Redrive()
	r.Drain()
	r.RequireRows("70000|2", "80000|1")
}

func TestARedrivenChangeCountsOnceAndUndoesNothing(t *testing.T) {
	t.Parallel()
	r := testrig.New(t, `create table t (id int primary key, n int, note text, other text); insert into t values (3, 0); create table child (t int references t); insert into child values (3)`,
		topics.Stream{Partitions: 1, Merge: map[string]topics.MergeRule{"n": topics.Add}})
	r.Produce(
		`1|{"other":"before"}`, `1|{"n":1,"note":"old","other":"kept","late":1}`, `1|{"n":10,"note":"new"}`,
		`2|{"n":1,"late":1}`, `2|`, `2|{"n":10}`, `3|`)
	r.Drain()
	r.Produce(`3|{"n":10}`)
	r.Drain()
	r.Exec(`alter table t add late int; drop table child`)
	for range 2 {
		r.Redrive()
		r.Drain()
		r.RequireRows("1|11|new|kept|1", "2|10|NULL|NULL|NULL", "3|10|NULL|NULL|NULL")
	}
	require.Len(t, r.Letters(model.StateSuperseded), 2)

	r.StartSink(func(c *sinkworker.Config) { c.KeepClosedLetters = time.Millisecond })
	r.Eventually("closed letters are purged", func() bool { return r.Query("select count(*) from writebehind.dead_letters")[0] == "0" })
}

func TestManyRejectsPauseAStreamUntilItIsResumed(t *testing.T) {
	t.Parallel()
	r := testrig.New(t, scoresTable, topics.Stream{Partitions: 1, PauseAbove: 0.5})
	s := r.StartSink()
	r.Produce(scoreLines(1000, func(i int) int { return map[bool]int{true: -1}[i%20 == 0] })...)
	r.Eventually("a few rejects pass", func() bool { return s.StreamStats().Records == 1000 })

	r.Produce(scoreLines(2000, func(int) int { return -1 })...)
	require.Contains(t, s.Await(sinkworker.Paused).Reason, "pause_above")
	require.Less(t, len(r.Letters(model.StateOpen)), 250)

	r.Exec(`alter table t drop constraint positive`)
	require.NoError(t, postgres.SetPaused(r.Ctx, r.Pool, r.Stream.Name, ""))
	r.Redrive()
	r.Eventually("all is applied", func() bool { return r.Query("select count(*) from t where points = -1")[0] == "2000" })
}

func TestAChildWaitsForTheStreamThatFeedsItsParent(t *testing.T) {
	t.Parallel()
	r := testrig.New(t, `create table p (id int primary key); create table t (id int primary key, p int references p)`, topics.Stream{Partitions: 1})
	parents := r.Sibling(topics.Stream{Table: "p"})
	parents.Produce(`1|{}`)
	r.Produce(`1|{"p":1}`, `2|{"p":404}`)

	children := r.StartSink(func(c *sinkworker.Config) { c.ConstraintWait = time.Millisecond })
	r.Eventually("the sink has met the violation", func() bool { return children.StreamStats().RecordRetries > 0 })
	time.Sleep(time.Second) // far past the short wait
	r.RequireDead(nil)

	parents.Drain()
	r.Eventually("the orphan is rejected", func() bool { return children.StreamStats().Records == 2 })
	r.RequireRows("1|1")
	r.RequireDead(map[string]string{"2": "foreign key"})
}

func TestARowWaitsForAnotherPartition(t *testing.T) {
	t.Parallel()
	r := testrig.New(t, `create table t (id int primary key, boss int references t)`, topics.Stream{Partitions: 6, Window: time.Hour, MaxBatch: 1})
	format := r.Stored().KeyFormat
	require.NotEqual(t, format.Partition([]byte("1")), format.Partition([]byte("2")))
	s := r.StartSink(func(c *sinkworker.Config) { c.ConstraintWait = patience })
	r.Produce(`2|{"boss":1}`)
	s.Await(sinkworker.Running)
	time.Sleep(500 * time.Millisecond)
	r.Produce(`1|{}`)
	r.AwaitRows("1|NULL", "2|1")
}

func TestASetUpFaultHoldsOneStreamAndMakesNoDeadLetter(t *testing.T) {
	t.Parallel()
	r := testrig.New(t, scoresTable+`; create table healthy (id int primary key); create table audit (id bigint);
		create function audit() returns trigger language plpgsql as $$ begin insert into audit values (new.id); return new; end $$;
		create trigger audit after insert on t for each row execute function audit()`, topics.Stream{})
	healthy := r.Sibling(topics.Stream{Table: "healthy"})
	both := func(c *sinkworker.Config) { c.Streams = append(c.Streams, healthy.Stream) }
	s := r.StartSink(both)
	for i, name := range []string{"t", "audit"} {
		r.Exec("alter table " + name + " rename to elsewhere")
		r.Produce(fmt.Sprint(i, `|{"points":1}`))
		require.Contains(t, s.Await(sinkworker.Held).Reason, "does not exist")
		require.Error(t, s.Ready())
		healthy.Produce(fmt.Sprint(i, `|{}`))
		r.Eventually("the other stream goes on", func() bool { return len(r.Query("select from healthy")) == i+1 })
		if name == "t" {
			require.ErrorContains(t, r.TryDrain(both), "is held")
		}

		r.Exec("alter table elsewhere rename to " + name)
		r.Eventually("it resumes by itself", func() bool { return len(r.Rows()) == i+1 && s.Ready() == nil })
	}
	r.RequireDead(nil)
}

func TestAWriteThatTheBrokerRefusesIsNeverServed(t *testing.T) {
	t.Parallel()
	r := testrig.New(t, scoresTable, topics.Stream{Partitions: 1})
	scores := testrig.Open(r, scoreOptions{}, func(c *ingest.Config) { c.Kafka.Options = []kgo.Opt{kgo.ProducerBatchCompression(kgo.NoCompression())} })
	_, err := kadm.NewClient(r.Client).AlterTopicConfigs(r.Ctx, []kadm.AlterConfig{{Name: "max.message.bytes", Value: new("1000")}}, r.Stream.Name)
	require.NoError(t, err)
	key := int64(0)
	r.Eventually("the broker refuses", func() bool {
		key++
		_, err = scores.Put(r.Ctx, key, score{Name: strings.Repeat("x", 5000)})
		return err != nil
	})
	require.True(t, errors.Is(err, ingest.ErrNotWritten) && errors.Is(err, ingest.ErrTooLarge), err)
	_, err = scores.Get(r.Ctx, key, ingest.Strong())
	require.ErrorIs(t, err, ingest.ErrNotFound)
}
