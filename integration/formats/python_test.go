package formats

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/writebehind/writebehind/internal/testkit/testenv"
	"github.com/writebehind/writebehind/topics"
)

const confluentKafka = "confluent-kafka[avro,protobuf,json,schemaregistry]==2.16.2"

// The script writes the same row in each format and framing, then a row of zeros, and one that it deletes.
func TestConfluentsPythonSerializers(t *testing.T) {
	r := newRig(t, `create table t (id bigint primary key, name text, score float8, price numeric(9,2), seen timestamptz, tags text[], home jsonb, counts jsonb)`)
	output, err := testenv.Python(t, confluentKafka, "testdata/produce.py", strings.Join(r.Kafka.Brokers, ","), r.registry.URL(), r.Topic()).CombinedOutput()
	require.NoError(t, err, "%s", output)
	r.define(topics.Stream{KeyFormat: topics.FormatRegistry, ValueFormat: topics.FormatRegistry})
	r.Drain()
	r.requireLetters()
	const same = `select array_agg(id order by id), name, score, price, extract(epoch from seen), tags, home->>'town', counts->'a' from t
		group by name, score, price, seen, tags, home, counts order by 1`
	require.Equal(t, []string{
		`("{10,20,30,40,50,60}",Zoë,0.1,-12.30,1772366400.123456,"{a,""b c""}",Oslo,9007199254740993)`,
		`("{11,21,31,41,51,61}","",0,,,{},,)`,
	}, r.Literals(same))
	require.Empty(t, r.verify())
}
