package formats

import (
	"flag"
	"fmt"
	"maps"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/stretchr/testify/require"

	"github.com/writebehind/writebehind/internal/cli/ops"
	"github.com/writebehind/writebehind/internal/cli/servers"
	"github.com/writebehind/writebehind/internal/testkit/testenv"
	"github.com/writebehind/writebehind/topics"
)

var withDebezium = flag.Bool("debezium", false, "run the test with a real Debezium source")

const everyType = `
	create type mood as enum ('sad', 'fine');
	create table t (
		id bigint primary key, small smallint, whole int default 7, single real, wide float8, price numeric(10,2), exact numeric, cash money,
		flag bool, short varchar(10), padded char(3), body text, blob bytea, tag uuid, doc jsonb, feeling mood,
		day date, clock time, clock_ms time(3), zoned timetz, stamp timestamp, stamp_ms timestamp(3), instant timestamptz, took interval,
		numbers int[], words text[], address inet, span int4range, spot point, one bit(1), mask bit(10), loose varbit(10));
	create function large(seed int) returns text language sql as $$ select string_agg(md5(seed || ' ' || n), '') from generate_series(1, 400) n $$`

// usual is a row's values after its id.
const usual = `-32768, 2147483647, 0.1, 1e-300, -12.30, 123456789012345678901234567890.000000001, 12.34,
	true, 'Zoë', 'a', E'two\nlines', '\x00ff', 'a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11', '{"a": [1, null]}', 'fine',
	'2026-03-01', '23:59:59.999999', '01:02:03.456', '10:00:00+00', '1969-12-31 23:59:59.000001', '2026-03-01 12:00:00.123', '2026-03-01 12:00:00.123456+02', '-26:00:00.5',
	'{1,NULL,3}', '{"a b","",NULL}', '10.0.0.1/8', '[1,5)', '(1.5,-2)', '1', '0000000101', null`

func TestARealDebeziumSource(t *testing.T) {
	if !*withDebezium {
		t.Skip("run it with make debezium")
	}
	// Each takes the keys of the rows whose events lack something, and its column.
	t.Run("defaults", func(t *testing.T) {
		copyThroughDebezium(t, false, map[string]string{"108": "body", "9": "took", "10": "loose"})
	})
	t.Run("advised", func(t *testing.T) { copyThroughDebezium(t, true, map[string]string{"10": "loose"}) })
}

// copyThroughDebezium sets the source up as the manual advises, or else only keeps its NULLs and truncates.
func copyThroughDebezium(t *testing.T, advised bool, lacking map[string]string) {
	r := newRig(t, everyType)
	server := testenv.StartPostgres(t, servers.PostgresOptions{Settings: map[string]string{"wal_level": "logical"}})
	source := testenv.PoolOn(t, server.URL())
	change := func(sql string) {
		t.Helper()
		_, err := source.Exec(r.Ctx, sql)
		require.NoError(t, err)
	}
	change(everyType + `; insert into t values (1, ` + usual + `), (2, ` + usual + `)`)
	r.define(topics.Stream{KeyFormat: topics.FormatJSON, ValueFormat: topics.FormatConnect, Changes: topics.Debezium})
	worker := r.StartSink()
	settings := []string{"skipped.operations=none"}
	if advised {
		change(`alter table t replica identity full; insert into t (id, exact) values (0, 'NaN')`)
		settings = append(settings, "interval.handling.mode=string", "decimal.handling.mode=string")
	}
	startDebezium(r, server.Addr(), settings)
	awaitRow := func(id int) {
		t.Helper()
		const patience = 5 * time.Minute // for Connect to start
		require.Eventually(t, func() bool { return len(r.Literals(fmt.Sprint("select from t where id = ", id))) > 0 }, patience, 200*time.Millisecond)
	}
	awaitRow(1) // from the snapshot

	change(`insert into t select n, ` + usual + ` from generate_series(3, 12) n`)
	change(`insert into t (id, whole) values (13, null);
		update t set small = 1, doc = 'null', exact = -0.001, body = '', blob = '', words = '{}', one = '0' where id = 1;
		delete from t where id = 2;
		update t set id = 103 where id = 3;
		update t set day = 'infinity', stamp = 'infinity', stamp_ms = 'infinity', instant = 'infinity', wide = 'Infinity', single = 'NaN' where id = 4;
		update t set day = '-infinity', stamp = '-infinity', stamp_ms = '-infinity', instant = '-infinity', wide = '-Infinity', doc = '"text"' where id = 5;
		update t set day = '0044-03-15 BC', stamp = '0044-03-15 12:00 BC', instant = '1000-01-01 00:00+00', clock = '24:00' where id = 6;
		update t set body = large(1), blob = large(2)::bytea, doc = to_jsonb(large(3)), words = array[large(4)],
		             numbers = array(select hashtext(n::text) from generate_series(1, 3000) n) where id in (7, 8);
		update t set small = 2 where id = 7;
		update t set instant = '0044-03-15 12:00+00 BC' where id = 11;
		update t set instant = '12345-01-01 00:00+00', stamp = '12345-01-01', day = '12345-01-01' where id = 12`)
	// The events of these may lack some of the row.
	change(`update t set id = 108 where id = 8;
		update t set took = '1 mon 2 days' where id = 9;
		update t set loose = '001' where id = 10;
		insert into t (id) select generate_series(200, 219)`)
	for id := 200; id < 220; id++ { // some lie in each partition
		awaitRow(id)
	}
	require.NoError(t, worker.Ready())

	reasons := map[string]string{}
	require.NoError(t, r.operator.List(r.Ctx, "t", ops.Selection{}, func(l ops.Letter) error {
		column, _, _ := strings.Cut(l.Reason, `": the change event lacks `)
		reasons[string(l.DecodedKey)] = strings.TrimPrefix(column, `column "`)
		return nil
	}))
	require.Equal(t, lacking, reasons)
	complete := "select * from t where id not in (" + strings.Join(slices.Collect(maps.Keys(lacking)), ",") + ") order by id"
	rows, _ := source.Query(r.Ctx, "select r::text from ("+complete+") r")
	want, err := pgx.CollectRows(rows, pgx.RowTo[string])
	require.NoError(t, err)
	require.GreaterOrEqual(t, len(want), 29)
	require.Equal(t, want, r.Literals(complete))
	require.Empty(t, r.verify())

	change(`truncate t`)
	testenv.Eventually(t, "the truncate holds the stream", func() bool { return strings.Contains(worker.StreamStats().Reason, "truncated") })
	require.Equal(t, want, r.Literals(complete))
}

// startDebezium runs Kafka Connect until the test ends.
func startDebezium(r *rig, postgresAddr string, settings []string) {
	testenv.RealKafka(r.T)
	jars, err := servers.ResolveJars(r.Ctx, "org.apache.kafka:connect-runtime:4.1.2", "io.debezium:debezium-connector-postgres:3.5.0.Final", "org.slf4j:slf4j-simple:1.7.36")
	require.NoError(r.T, err)
	host, port, err := net.SplitHostPort(postgresAddr)
	require.NoError(r.T, err)
	listener, err := servers.FreeAddr()
	require.NoError(r.T, err)
	dir := r.T.TempDir()
	properties := func(name string, lines ...string) string {
		path := filepath.Join(dir, name+".properties")
		require.NoError(r.T, os.WriteFile(path, []byte(strings.Join(lines, "\n")), 0o600))
		return path
	}
	const converter = "org.apache.kafka.connect.json.JsonConverter"
	cmd := exec.CommandContext(r.Ctx, testenv.Tool(r.T, "java"), "-Xmx384m", "-XX:TieredStopAtLevel=1", "-XX:+UseSerialGC", "-Dorg.slf4j.simpleLogger.defaultLogLevel=error",
		"-cp", jars, "org.apache.kafka.connect.cli.ConnectStandalone",
		properties("worker", "bootstrap.servers="+strings.Join(r.Kafka.Brokers, ","), "listeners=http://"+listener, "plugin.discovery=service_load",
			"offset.storage.file.filename="+filepath.Join(dir, "offsets"),
			"key.converter="+converter, "value.converter="+converter, "value.converter.replace.null.with.default=false"),
		properties("source", "name=source", "connector.class=io.debezium.connector.postgresql.PostgresConnector", "plugin.name=pgoutput",
			"database.hostname="+host, "database.port="+port, "database.user=postgres", "database.password=unused", "database.dbname=postgres",
			"topic.prefix=source", "table.include.list=public.t", strings.Join(settings, "\n"),
			"transforms=route", "transforms.route.type=org.apache.kafka.connect.transforms.RegexRouter", "transforms.route.regex=.*", "transforms.route.replacement="+r.Topic()))
	cmd.Stdout, cmd.Stderr = r.T.Output(), r.T.Output()
	require.NoError(r.T, cmd.Start())
	r.T.Cleanup(func() { _ = cmd.Wait() }) // the test's context kills it
}
