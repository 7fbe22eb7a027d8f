package formats

import (
	"encoding/json"
	"fmt"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/writebehind/writebehind/internal/model"
	"github.com/writebehind/writebehind/internal/testkit/testenv"
	"github.com/writebehind/writebehind/sinkworker"
	"github.com/writebehind/writebehind/topics"
)

const idField, nameField = `{"name":"id","type":"long"}`, `{"name":"name","type":"string"}`

var fromRegistry = topics.Stream{KeyFormat: topics.FormatRegistry, ValueFormat: topics.FormatRegistry}

func TestTheOperatorsToolsReadAvro(t *testing.T) {
	r := newRig(t, `create table t (id bigint primary key, name text constraint short check (length(name) < 4))`)
	key, value := r.avro(1, idField), r.avro(2, nameField)
	r.define(fromRegistry)
	r.produce(key+long(1)+"|"+value+sized("ada"), key+long(2)+"|"+value+sized("grace"), key+long(3)+"|"+framing(3)+sized("cy"),
		key+long(4)+"|"+value+"\xff", key+long(4)+"|"+value+sized("di"), key+long(5)+"|"+value+sized("ed"), key+long(5)+"|")
	r.Drain()
	r.Send(&kgo.Record{Key: []byte(long(6)), Value: []byte(sized("flora")), Headers: []kgo.RecordHeader{
		{Key: "__key_schema_id", Value: []byte(key)}, {Key: "__value_schema_id", Value: []byte(value)},
	}})
	r.Drain()
	r.requireRows("(1,ada)", "(4,di)")
	letters := r.requireLetters("short", "the registry does not know the schema ID 3", "short")
	require.Equal(t, []string{key + long(2), value + sized("grace"), "2", `{"name":"grace"}`},
		[]string{string(letters[0].Key), string(letters[0].Value), string(letters[0].DecodedKey), string(letters[0].DecodedValue)})
	require.Equal(t, []string{sized("flora"), `{"name":"flora"}`}, []string{string(letters[2].Value), string(letters[2].DecodedValue)})
	printed, err := json.Marshal(letters[0])
	require.NoError(t, err)
	require.Contains(t, string(printed), `"decoded_key":"2","decoded_value":"{\"name\":\"grace\"}"`)
	require.Empty(t, r.verify())

	r.Exec(`alter table t drop constraint short`)
	r.avro(3, nameField)
	r.redrive()
	r.requireLetters()
	all := []string{"(1,ada)", "(2,grace)", "(3,cy)", "(4,di)", "(6,flora)"}
	r.requireRows(all...)

	r.Exec(`update t set name = 'x' where id = 1; delete from t where id = 6; insert into t values (5, 'ed')`)
	require.Equal(t, []string{"1 different", "5 undeleted", "6 missing"}, r.verify())
	_, err = r.operator.Replay(r.Ctx, "t", time.Time{})
	require.NoError(t, err)
	r.Drain()
	r.requireRows(all...)
	require.Empty(t, r.verify())
}

func TestARegistrysOutageIsWaitedOut(t *testing.T) {
	r := newRig(t, `create table t (id bigint primary key, name text)`)
	var down atomic.Bool
	r.registry.Intercept(func(w http.ResponseWriter, _ *http.Request) bool {
		failing := down.Load()
		if failing {
			w.WriteHeader(http.StatusServiceUnavailable)
		}
		return failing
	})
	first, second := r.avro(1, nameField), r.avro(2, idField+","+nameField)
	r.define(topics.Stream{ValueFormat: topics.FormatRegistry})
	worker := r.StartSink()
	r.produce("1|" + first + sized("ada"))
	awaitRows := func(n int) {
		testenv.Eventually(t, fmt.Sprint(n, " rows are there"), func() bool { return len(r.Literals("select from t")) == n })
	}
	awaitRows(1)

	problems := func() string {
		_, findings := r.operator.Check(r.Ctx, r.SinkConfig().Streams)
		return fmt.Sprint(findings)
	}
	require.NotContains(t, problems(), "schema registry")
	down.Store(true)
	require.Contains(t, problems(), "schema registry")
	r.produce("2|"+first+sized("bo"), "3|"+second+long(3)+sized("cy"), "4|"+first+sized("di"))
	testenv.Eventually(t, "the stream waits for the registry", func() bool {
		stats := worker.StreamStats()
		return stats.State == sinkworker.Waiting && strings.Contains(stats.Reason, "schema registry")
	})
	r.requireRows("(1,ada)", "(2,bo)")
	down.Store(false)
	awaitRows(4)
	r.requireLetters()
}

func TestARegistryThatRefusesHoldsTheStream(t *testing.T) {
	r := newRig(t, `create table t (id bigint primary key, name text)`)
	r.registry.Intercept(func(w http.ResponseWriter, request *http.Request) bool {
		forbidden := strings.HasSuffix(request.URL.Path, "/2")
		if forbidden {
			w.WriteHeader(http.StatusForbidden)
		}
		return forbidden
	})
	value := r.avro(1, nameField)
	r.define(topics.Stream{ValueFormat: topics.FormatRegistry})
	r.produce("1|"+value+sized("ada"), "2|"+framing(2), "3|"+value+sized("cy"))
	require.ErrorContains(t, r.TryDrain(), "registry.username")
	r.requireLetters()
	_, err := r.operator.Reject(r.Ctx, "t", model.Place{Offset: 1})
	require.NoError(t, err)
	r.Drain()
	r.requireRows("(1,ada)", "(3,cy)")
	require.Equal(t, framing(2), string(r.requireLetters("gave this record up")[0].Value))

	r.Settings.Registry = topics.Registry{}
	require.ErrorContains(t, r.TryDrain(), "set registry.url")
}

// These records decode to far more than a read may take, so the sink must take their one batch in parts.
func TestABatchThatDecodesToMuchIsAppliedWhole(t *testing.T) {
	r := newRig(t, `create table t (n int, gaps text)`)
	value := r.avro(1, `{"name":"n","type":"int"},{"name":"gaps","type":{"type":"array","items":"null"}}`)
	r.define(topics.Stream{ValueFormat: topics.FormatRegistry, Append: true})
	lines := []string{"|" + value + long(-1) + long(1<<60)}
	for n := range int64(50) {
		lines = append(lines, "|"+value+long(n)+long(50_000)+long(0))
	}
	r.produce(lines...)
	r.Drain()
	require.Equal(t, []string{"(50,50,250001)"}, r.Literals(`select count(*), count(distinct n), min(length(gaps)) from t`))
	r.requireLetters("decodes to more than")
}

func TestARedriveOfKeysThatWereUnreadableSparesNewerRows(t *testing.T) {
	r := newRig(t, `create table t (id text primary key, name text)`)
	r.define(topics.Stream{})
	r.produce(`"a"|{"name":"old"}`, `"b"|{"name":"old"}`, `"b"|{"name":"newer"}`, `"c"|`)
	r.Drain()
	r.requireLetters("key_format", "key_format", "key_format", "key_format")
	r.define(topics.Stream{KeyFormat: topics.FormatJSON})
	r.produce(`{"id":"a"}|{"name":"new"}`, `"c"|{"name":"new"}`)
	r.Drain()
	require.EqualValues(t, 2, r.redrive().InPlace)
	r.requireRows("(a,new)", "(b,newer)", "(c,new)")
	r.requireLetters()
}

func TestEvolveFollowsTheSchemas(t *testing.T) {
	r := newRig(t, `select`)
	stream := fromRegistry
	stream.Evolve, stream.Rename = true, map[string]string{"home.town": "city"}
	require.ErrorContains(t, r.tryDefine(stream), "no record with a schema yet")

	key, first := r.avro(1, idField), r.avro(2, nameField)
	r.produce(key+long(1)+"|"+first+sized("ada"), key+long(9)+"|")
	r.define(stream)
	require.Equal(t, []string{"(id,bigint,t)", "(name,text,f)"}, r.columns())

	const home = `{"name":"home","type":{"type":"record","name":"h","fields":[{"name":"town","type":"string"}]}}`
	second := r.avro(3, `{"name":"born","type":{"type":"int","logicalType":"date"}},`+home)
	r.produce(key+long(2)+"|"+second+long(20513)+sized("Oslo"), key+long(3)+"|"+first+sized("cy"), key+long(4)+"|"+framing(4)+"\x01")
	r.Drain()
	r.requireLetters("does not know")
	r.avro(4, `{"name":"isNew","type":"boolean"}`)
	r.redrive()
	require.Equal(t, []string{"(id,bigint,t)", "(name,text,f)", "(born,date,f)", "(city,text,f)", "(isNew,boolean,f)"}, r.columns())
	r.requireRows("(1,ada,,,)", "(2,,2026-03-01,Oslo,)", "(3,cy,,,)", "(4,,,,t)")
	r.requireLetters()
}
