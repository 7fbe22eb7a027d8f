package integration

import (
	"encoding/json"
	"os"
	"strings"
	"testing"

	"github.com/google/uuid"
	"github.com/jackc/pgx/v5"
	"github.com/stretchr/testify/require"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/writebehind/writebehind/ingest"
	"github.com/writebehind/writebehind/internal/journal"
	"github.com/writebehind/writebehind/internal/postgres"
	"github.com/writebehind/writebehind/internal/postgres/pg"
	"github.com/writebehind/writebehind/internal/testkit/testenv"
	"github.com/writebehind/writebehind/internal/testkit/testrig"
	"github.com/writebehind/writebehind/sinkworker"
	"github.com/writebehind/writebehind/topics"
)

// loadFixture restores a database and its journals. Only the topics' names and IDs are new.
func loadFixture(t *testing.T, folder string) (*testrig.Rig, []topics.Stream) {
	t.Helper()
	dump, err := os.ReadFile(folder + "/database.sql")
	require.NoError(t, err)
	r := testrig.Prepare(t, testenv.Database(t), string(dump), topics.Stream{})
	names, err := pg.Rows(r.Ctx, r.Pool, func(row pgx.CollectableRow) (s topics.Stream, err error) {
		var merge bool
		err = row.Scan(&s.Name, &s.Topic, &s.Partitions, &merge, &s.Append)
		if merge {
			s.Merge = map[string]topics.MergeRule{}
		}
		return s, err
	}, `select name, definition->>'topic', (definition#>>'{key_format,partitions}')::int, definition->'merge' <> 'null', definition ? 'append'
		from writebehind.streams order by 5 desc`) // an append stream's topic suits any other stream on it
	require.NoError(t, err)

	var streams []topics.Stream
	renamed := map[string]string{}
	for _, s := range names {
		if renamed[s.Topic] == "" {
			renamed[s.Topic] = testenv.Name(t)
		}
		s.Topic = renamed[s.Topic]
		topic, err := journal.Create(r.Ctx, r.Client, s)
		require.NoError(t, err)
		_, err = pg.Exec(r.Ctx, r.Pool, `update writebehind.streams set topic_id = $2::uuid, definition = definition || jsonb_build_object('topic', $3::text) where name = $1`,
			s.Name, uuid.UUID(topic.ID).String(), s.Topic)
		require.NoError(t, err)
		streams = append(streams, topics.Stream{Name: s.Name})
	}

	journal, err := os.ReadFile(folder + "/journal.jsonl")
	require.NoError(t, err)
	for line := range strings.Lines(string(journal)) {
		var stored struct {
			Topic, Key string
			KeyBase64  []byte `json:"key_base64"`
			Value      *string
			Headers    map[string]string
			Partition  int32
			Offset     int64
		}
		require.NoError(t, json.Unmarshal([]byte(line), &stored))
		record := &kgo.Record{Topic: renamed[stored.Topic], Partition: stored.Partition, Key: append(stored.KeyBase64, stored.Key...)}
		if stored.Value != nil {
			record.Value = []byte(*stored.Value)
		}
		for name, value := range stored.Headers {
			record.Headers = append(record.Headers, kgo.RecordHeader{Key: name, Value: []byte(value)})
		}
		require.NoError(t, r.Client.ProduceSync(r.Ctx, record).FirstErr())
		require.Equal(t, stored.Offset, record.Offset)
	}
	return r, streams
}

// The fixture has three kinds of stream, records past their checkpoints, and dead letters.
func TestFormatVersion1Opens(t *testing.T) {
	t.Parallel()
	const id = "00000000-0000-4000-8000-00000000000"
	r, streams := loadFixture(t, "testdata/format1")
	all := func(c *sinkworker.Config) { c.Streams = streams }
	require.NoError(t, sinkworker.Init(r.Ctx, r.SinkConfig(all)))

	for stream, want := range map[string][2]string{
		"orders":    {`["eu","` + id + `1"]`, `{"v":2,"total":20}`},
		"pageviews": {"/home", `{"views":110,"title":"new"}`},
		"carts":     {"cart:1", `{"items":[1,2]}`},
	} {
		reader := *r
		reader.Stream.Name = stream
		require.JSONEq(t, want[1], string(get(r, testrig.Open(&reader, ingest.Options[string, json.RawMessage]{}), want[0])))
	}
	discarded, err := postgres.Letters(r.Ctx, r.Pool, "carts", 10, "state = 'discarded'")
	require.NoError(t, err)
	require.Equal(t, [][]byte{{0xff}, []byte("junk")}, [][]byte{discarded[0].Key, discarded[0].Value})

	r.Exec(`alter table orders drop constraint positive; alter table pageviews add late int`)
	r.Redrive()
	r.Drain(all)
	require.Equal(t, []string{"eu|" + id + "1|2|20.00|NULL", "eu|" + id + "3|1|-3.00|NULL"}, r.Query("select * from orders order by 2"))
	require.Equal(t, []string{"/home|111|new|1"}, r.Query("select * from pageviews"))
	require.Equal(t, []string{"cart:1", "cart:2"}, r.Query("select key from carts order by 1"))
	require.Equal(t, []string{"0"}, r.Query("select count(*) from writebehind.dead_letters where state = 'open'"))
}

// The fixture has an append stream, two streams on one topic, change events for a table that evolves, and
// records with headers. Each stream has records past its checkpoint, and three have a dead letter.
func TestFormatVersion2Opens(t *testing.T) {
	t.Parallel()
	r, streams := loadFixture(t, "testdata/format2")
	all := func(c *sinkworker.Config) { c.Streams = streams }
	require.NoError(t, sinkworker.Init(r.Ctx, r.SinkConfig(all)))
	require.Equal(t, []string{"accounts|2", "clicks|2", "place_log|2", "places|2", "players|1"}, r.Query("select name, format from writebehind.streams order by name collate \"C\""))

	r.Exec(`alter table clicks alter page drop not null; alter table places drop constraint known; alter table accounts drop constraint positive`)
	r.Redrive()
	r.Drain(all)
	require.Equal(t, []string{"/", "/", "NULL"}, r.Query("select * from clicks order by 1"))
	require.Equal(t, []string{"1|Bergen|2026-03-01 12:00:01+00", "2|Atlantis|1970-01-01 00:00:00+00"}, r.Query("select * from places order by 1"))
	require.Equal(t, []string{"Atlantis", "Oslo", "Bergen"}, r.Query("select city from place_log order by seen"))
	require.Equal(t, []string{"1|20.00|ada", "2|-12.30|NULL"}, r.Query("select * from accounts order by 1"))
	require.Equal(t, []string{"1|ada|8|NULL", "2|NULL|NULL|01:30:00"}, r.Query("select * from players order by 1"))
	require.Equal(t, []string{"redriven|3"}, r.Query("select state, count(*) from writebehind.dead_letters group by 1"))
}

func TestANewerSchemaOrFormatIsRefused(t *testing.T) {
	t.Parallel()
	for _, change := range []string{`insert into writebehind.migrations values (999)`, `update writebehind.streams set format = 999`} {
		r := testrig.New(t, scoresTable, topics.Stream{})
		r.Exec(change)
		const refusal = "999, newer than this build knows"
		require.ErrorContains(t, sinkworker.Init(r.Ctx, r.SinkConfig()), refusal)
		_, err := ingest.Open[int64, score](r.Ctx, r.Connect(), r.Stream)
		require.ErrorContains(t, err, refusal)
		require.Contains(t, r.StartSink().Await(sinkworker.Held).Reason, refusal)
	}
}
