package integration

import (
	"database/sql"
	"database/sql/driver"
	"encoding/json"
	"fmt"
	"math"
	"math/big"
	"net"
	"net/netip"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"
	"github.com/google/uuid"
	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgtype"
	"github.com/shopspring/decimal"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/writebehind/writebehind/ingest"
	"github.com/writebehind/writebehind/internal/testkit/testrig"
	"github.com/writebehind/writebehind/topics"
)

// attributes is JSON by way of Value and Scan, as GORM users write it.
type attributes map[string]string

func (a attributes) Value() (driver.Value, error) { return json.Marshal(a) }

func (a *attributes) Scan(from any) error { return json.Unmarshal(fmt.Appendf(nil, "%s", from), a) }

// commaList is a list in one text.
type commaList []string

func (l commaList) Value() (driver.Value, error) { return []byte(strings.Join(l, ",")), nil }

func (l *commaList) Scan(from any) error {
	*l = strings.Split(fmt.Sprintf("%s", from), ",")
	return nil
}

// feeling is an integer in Go and an enum in Postgres.
type feeling int

func (f feeling) Value() (driver.Value, error) { return []string{"calm", "busy"}[f], nil }

func (f *feeling) Scan(from any) error {
	*f = map[any]feeling{"busy": 1}[from]
	return nil
}

// grade spells itself as a letter, and is a number to pgx.
type grade int

func (g grade) MarshalText() ([]byte, error) { return []byte{'A' + byte(g)}, nil }

// cents knows only pgx's own interfaces.
type cents struct{ n int64 }

func (c cents) Int64Value() (pgtype.Int8, error) { return pgtype.Int8{Int64: c.n, Valid: true}, nil }

func (c *cents) ScanInt64(v pgtype.Int8) error {
	c.n = v.Int64
	return nil
}

// valueCase holds one Go type on one column type against pgx.
type valueCase struct {
	column string
	values reflect.Value // a slice
	// needsColumn says that the Go type alone does not decide the record, and onlyWithPostgres that it
	// does not decide the row either.
	needsColumn, onlyWithPostgres bool
	field                         string
}

func valuesOf[T any](column string, values ...T) valueCase {
	return valueCase{column: column, values: reflect.ValueOf(values)}
}

func (c valueCase) byColumn() valueCase { c.needsColumn = true; return c }

func (c valueCase) withPostgres() valueCase { c.needsColumn, c.onlyWithPostgres = true, true; return c }

// value is what the case puts into a row. Its values repeat until the longest case has had all of its own.
func (c valueCase) value(row int) reflect.Value { return c.values.Index(row % c.values.Len()) }

// valueDiff takes two times for one instant as equal, and two spellings of one JSON value.
func valueDiff(want, got any) string {
	sameJSON := func(a, b []byte) bool {
		var x, y any
		return reflect.DeepEqual(a, b) || json.Unmarshal(a, &x) == nil && json.Unmarshal(b, &y) == nil && reflect.DeepEqual(x, y)
	}
	return cmp.Diff(want, got, cmpopts.EquateNaNs(), cmpopts.EquateComparable(netip.Addr{}, netip.Prefix{}, cents{}),
		cmp.FilterPath(func(p cmp.Path) bool { return p.Last().Type() != reflect.TypeFor[net.IP]() }, cmp.Comparer(sameJSON)),
		cmp.Comparer(func(a, b net.IPNet) bool { return a.String() == b.String() }),
		cmp.Comparer(func(a, b *big.Int) bool { return a.String() == b.String() }))
}

func valueCases() []valueCase {
	at := time.Date(2026, 3, 1, 23, 30, 0, 123_456_789, time.FixedZone("west", -8*3600))
	id := uuid.MustParse("0198c0de-0000-4000-8000-00000000000a")
	object, odd := []byte(`{"b": [1, 2], "a": "é"}`), "<\"é\\\n{,}>"
	_, network, _ := net.ParseCIDR("192.0.2.0/24")
	return []valueCase{
		valuesOf("smallint", int16(math.MinInt16)), valuesOf("smallint", uint8(255)), valuesOf("smallint", sql.NullByte{Byte: 9, Valid: true}),
		valuesOf("smallint", pgtype.Int2{Int16: 3, Valid: true}), valuesOf("smallint", grade(2)).withPostgres(),
		valuesOf("bigint", int64(math.MaxInt64), 0), valuesOf("bigint", new(5), nil), valuesOf("bigint", 90*time.Minute+1),
		valuesOf("bigint", sql.NullInt64{Int64: math.MinInt64, Valid: true}, sql.NullInt64{}), valuesOf("bigint", sql.Null[int32]{V: 4, Valid: true}),
		valuesOf("bigint", pgtype.Int8{Int64: 1<<53 + 1, Valid: true}, pgtype.Int8{}), valuesOf("bigint", cents{1234}).byColumn(),
		valuesOf("numeric", uint64(math.MaxUint64)), valuesOf("numeric", 0.1, 1e-9), valuesOf("numeric", "12.50"),
		valuesOf("numeric", decimal.RequireFromString("-0.123456789012345678901234567890")), valuesOf("numeric", decimal.NullDecimal{}),
		valuesOf("numeric", pgtype.Numeric{Int: big.NewInt(1251), Exp: -2, Valid: true}, pgtype.Numeric{NaN: true, Valid: true}, pgtype.Numeric{}),
		valuesOf("real", float32(0.1), float32(math.Inf(1))), valuesOf("real", pgtype.Float4{Float32: 0.1, Valid: true}),
		valuesOf("float8", 0.1+0.2, math.NaN(), math.Inf(-1), 5e-324), valuesOf("float8", float32(0.1)).withPostgres(),
		valuesOf("float8", sql.NullFloat64{Float64: 1e300, Valid: true}, sql.NullFloat64{}),
		valuesOf("boolean", true, false), valuesOf("boolean", sql.NullBool{Valid: true}, sql.NullBool{}), valuesOf("boolean", pgtype.Bool{Bool: true, Valid: true}),
		valuesOf("text", odd, "", "null"), valuesOf("text", new("a"), nil), valuesOf("text", id),
		valuesOf("text", sql.NullString{String: odd, Valid: true}, sql.NullString{Valid: true}, sql.NullString{},
			sql.NullString{String: string(object), Valid: true}, sql.NullString{String: " [1]", Valid: true}, sql.NullString{String: "null", Valid: true}),
		valuesOf("text", &sql.NullString{String: "ada", Valid: true}, nil), valuesOf("text", pgtype.Text{String: "ada", Valid: true}, pgtype.Text{}),
		valuesOf("text", commaList{"a", "b"}).byColumn(), valuesOf("text", attributes{"k": "v"}),
		valuesOf("citext", sql.NullString{String: "Ada", Valid: true}),
		valuesOf("mood", "calm"), valuesOf("mood", feeling(1), 0), valuesOf("mood", sql.NullString{}),
		valuesOf("bytea", []byte{0, 255}, []byte{}, nil, object), valuesOf("bytea", attributes{"k": "v"}).withPostgres(), valuesOf("bytea", commaList{"\xff"}),
		valuesOf("uuid", id), valuesOf("uuid", [16]byte(id)), valuesOf("uuid", id.String()), valuesOf("uuid", uuid.NullUUID{UUID: id, Valid: true}, uuid.NullUUID{}),
		valuesOf("uuid", pgtype.UUID{Bytes: id, Valid: true}, pgtype.UUID{}),
		valuesOf("timestamptz", at, time.Time{}, at.AddDate(9000, 0, 0), at.AddDate(-2500, 0, 0), time.Date(1890, 1, 1, 0, 0, 0, 0, time.FixedZone("LMT", 3208))),
		valuesOf("timestamptz", &at, nil), valuesOf("timestamptz", sql.NullTime{Time: at, Valid: true}, sql.NullTime{}),
		valuesOf("timestamptz", pgtype.Timestamptz{Time: at, Valid: true}, pgtype.Timestamptz{InfinityModifier: pgtype.Infinity, Valid: true}),
		valuesOf("timestamp", at), valuesOf("timestamp", sql.NullTime{Time: at, Valid: true}), valuesOf("timestamp", pgtype.Timestamp{Time: at, Valid: true}, pgtype.Timestamp{}),
		valuesOf("date", at), valuesOf("date", pgtype.Date{Time: at, Valid: true}, pgtype.Date{InfinityModifier: pgtype.NegativeInfinity, Valid: true}),
		valuesOf("time", pgtype.Time{Microseconds: 3_600_000_001, Valid: true}), valuesOf("time", at).withPostgres(),
		valuesOf("interval", 90*time.Minute, -90*time.Minute, 100*time.Hour+1500*time.Nanosecond, 0).byColumn(), valuesOf("interval", new(time.Second), nil).byColumn(),
		valuesOf("interval", pgtype.Interval{Months: 14, Days: -3, Microseconds: -1_500_000, Valid: true}, pgtype.Interval{}),
		valuesOf("jsonb", object, []byte(`[1]`), []byte(`7`), []byte(`"a b"`), nil).byColumn(), valuesOf("jsonb", json.RawMessage(object), nil),
		valuesOf("jsonb", jsonPoint{1, 2}), valuesOf("jsonb", &jsonPoint{}, nil), valuesOf("jsonb", map[string]int{"a": 1}, nil), valuesOf("jsonb", []string{"a"}, nil),
		valuesOf("jsonb", attributes{"k": "v"}), valuesOf("jsonb", sql.NullString{String: `{"a": 1}`, Valid: true}, sql.NullString{}),
		valuesOf("json", object).byColumn(), valuesOf("jsonb[]", [][]byte{object, nil}).byColumn(), valuesOf("jsonb[]", []jsonPoint{{1, 2}}),
		valuesOf("text[]", []string{odd, "NULL", ""}, []string{}, nil), valuesOf("text[]", []*string{nil, new("a")}),
		valuesOf("text[]", []sql.NullString{{String: "a", Valid: true}, {}}), valuesOf("text[]", pgtype.FlatArray[string]{"a b"}, nil),
		valuesOf("text[]", pgtype.Array[string]{Elements: []string{"a"}, Dims: []pgtype.ArrayDimension{{Length: 1, LowerBound: 0}}, Valid: true}),
		valuesOf("int[]", [][]int32{{1, 2}, {3, 4}}), valuesOf("int[]", [2]int{1, 2}), valuesOf("int[]", []pgtype.Int4{{Int32: 1, Valid: true}, {}}),
		valuesOf("float8[]", []float64{math.NaN(), 1.5}), valuesOf("bytea[]", [][]byte{{1}, nil}), valuesOf("uuid[]", []uuid.UUID{id}), valuesOf("uuid[]", [][16]byte{id}),
		valuesOf("timestamptz[]", []time.Time{at}), valuesOf("date[]", []pgtype.Date{{Time: at, Valid: true}}), valuesOf("interval[]", []time.Duration{time.Hour}).byColumn(),
		valuesOf("inet", netip.MustParseAddr("2001:db8::1"), netip.Addr{}), valuesOf("inet", netip.MustParsePrefix("192.0.2.1/32"), netip.MustParsePrefix("192.0.2.1/24")),
		valuesOf("inet", net.ParseIP("192.0.2.1").To4(), net.ParseIP("2001:db8::1"), nil), valuesOf("cidr", *network), valuesOf("macaddr", net.HardwareAddr{8, 0, 0x2b, 1, 2, 3}, nil),
		valuesOf("int4range", pgtype.Range[pgtype.Int4]{
			Lower: pgtype.Int4{Int32: 1, Valid: true}, LowerType: pgtype.Inclusive, UpperType: pgtype.Unbounded, Valid: true}, pgtype.Range[pgtype.Int4]{}),
		valuesOf("tstzrange", pgtype.Range[time.Time]{Lower: at, Upper: at.Add(time.Hour), LowerType: pgtype.Inclusive, UpperType: pgtype.Exclusive, Valid: true}),
		valuesOf("int8multirange", pgtype.Multirange[pgtype.Range[int64]]{{Lower: 1, Upper: 3, LowerType: pgtype.Inclusive, UpperType: pgtype.Exclusive, Valid: true}}),
		valuesOf("point", pgtype.Point{P: pgtype.Vec2{X: 1.5, Y: -2}, Valid: true}), valuesOf("varbit", pgtype.Bits{Bytes: []byte{0xa0}, Len: 3, Valid: true}),
		valuesOf("hstore", pgtype.Hstore{"k": new(odd)}, pgtype.Hstore{"z": nil}, nil), valuesOf("hstore", map[string]string{"a": "1", "b": "2"}),
		valuesOf("positive", sql.NullInt32{Int32: 1, Valid: true}), valuesOf("doc", json.RawMessage(object)),
	}
}

// TestFieldsAreStoredAndReadAsPgxDoes writes each value with a store, with a store that has no Postgres,
// and with pgx. The rows must be equal, and so must what is read before and after the flush.
func TestFieldsAreStoredAndReadAsPgxDoes(t *testing.T) {
	t.Parallel()
	t.Run("any client", func(t *testing.T) { compareWithPgx[anyClientRow](t, false) })
	t.Run("with Postgres", func(t *testing.T) { compareWithPgx[withPostgresRow](t, true) })
}

// casesFor gives each case the next free field of its type.
func casesFor[V any](t *testing.T, onlyWithPostgres bool) (cases []valueCase, rows int) {
	free := reflect.VisibleFields(reflect.TypeFor[V]())
	for _, c := range valueCases() {
		if c.onlyWithPostgres != onlyWithPostgres {
			continue
		}
		goType := c.values.Type().Elem()
		i := slices.IndexFunc(free, func(f reflect.StructField) bool { return f.Type == goType })
		require.GreaterOrEqual(t, i, 0, "the row needs one more field of type %s", goType)
		c.field = free[i].Name
		free = slices.Delete(free, i, i+1)
		cases, rows = append(cases, c), max(rows, c.values.Len())
	}
	require.Empty(t, free, "fields without a case")
	return cases, rows
}

func compareWithPgx[V any](t *testing.T, onlyWithPostgres bool) {
	// Each row is written three times, under keys that lie this far apart.
	const byStore, byStoreWithoutPostgres, byPgx = 0, 100, 200
	cases, rows := casesFor[V](t, onlyWithPostgres)
	schema := customTypes + " create table t (id int primary key"
	for _, c := range cases {
		schema += fmt.Sprintf(", %s %s", c.field, c.column)
	}
	r := testrig.New(t, schema+")", topics.Stream{Partitions: 1})
	conn, err := pgx.Connect(r.Ctx, r.URL)
	require.NoError(t, err)
	defer conn.Close(r.Ctx)
	hstore := &pgtype.Type{Name: "hstore", Codec: pgtype.HstoreCodec{}}
	require.NoError(t, conn.QueryRow(r.Ctx, "select 'hstore'::regtype::oid").Scan(&hstore.OID))
	conn.TypeMap().RegisterType(hstore)
	openOn := func(client *ingest.Client) *ingest.Store[int, V] {
		store, err := ingest.OpenWith(r.Ctx, client, r.Stream, ingest.Options[int, V]{ReadTimeout: patience, Strict: true})
		require.NoError(t, err)
		return store
	}
	writers := map[int]*ingest.Store[int, V]{byStore: openOn(r.Connect())}
	if !onlyWithPostgres {
		writers[byStoreWithoutPostgres] = openOn(r.Connect(func(c *ingest.Config) { c.Postgres = nil }))
	}

	for i := range rows {
		var row V
		names, places, values := "id", "$1", []any{byPgx + i}
		for _, c := range cases {
			reflect.ValueOf(&row).Elem().FieldByName(c.field).Set(c.value(i))
			values = append(values, c.value(i).Interface())
			names, places = names+", "+c.field, fmt.Sprintf("%s, $%d", places, len(values))
		}
		_, err := conn.Exec(r.Ctx, "insert into t ("+names+") values ("+places+")", values...)
		require.NoError(t, err)
		for by, store := range writers {
			put(r, store, by+i, row)
		}
	}
	compareReads := func(store *ingest.Store[int, V]) {
		for i := range rows {
			for by := range writers {
				got, err := store.Get(r.Ctx, by+i, ingest.Strong())
				require.NoError(t, err)
				for _, c := range cases {
					want := reflect.New(c.value(i).Type())
					require.NoError(t, conn.QueryRow(r.Ctx, "select "+c.field+" from t where id = $1", byPgx+i).Scan(want.Interface()), c.field)
					diff := valueDiff(want.Elem().Interface(), reflect.ValueOf(got).FieldByName(c.field).Interface())
					assert.Empty(t, diff, "%s on %s, key %d", c.field, c.column, by+i)
				}
			}
		}
	}
	compareReads(writers[byStore])
	r.Drain()
	require.Empty(t, r.Query("select key, reason from writebehind.dead_letters"))
	compareReads(openOn(r.Connect()))

	journal := journalFields(r, rows*len(writers))
	for i := range rows {
		for _, c := range cases {
			stored := func(by int) []string { return r.Query(fmt.Sprintf("select %s from t where id = %d", c.field, by+i)) }
			want := stored(byPgx)
			for by := range writers {
				assert.Equal(t, want, stored(by), "%s on %s, key %d", c.field, c.column, by+i)
			}
			if !c.needsColumn {
				require.Contains(t, journal[byStore+i], c.field)
				assert.Equal(t, journal[byStore+i][c.field], journal[byStoreWithoutPostgres+i][c.field], "%s on %s", c.field, c.column)
			}
		}
	}
}

// journalFields returns each record's fields by its key.
func journalFields(r *testrig.Rig, records int) map[int]map[string]json.RawMessage {
	consumer, err := r.Kafka.NewClient(kgo.ConsumeTopics(r.Stream.Name))
	require.NoError(r.T, err)
	defer consumer.Close()
	values := map[int]map[string]json.RawMessage{}
	for len(values) < records {
		fetches := consumer.PollFetches(r.Ctx)
		require.NoError(r.T, fetches.Err())
		fetches.EachRecord(func(record *kgo.Record) {
			key, err := strconv.Atoi(string(record.Key))
			require.NoError(r.T, err)
			var fields map[string]json.RawMessage
			require.NoError(r.T, json.Unmarshal(record.Value, &fields))
			values[key] = fields
		})
	}
	return values
}
