package integration

import (
	"encoding/json"
	"fmt"
	"math"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/google/uuid"
	"github.com/stretchr/testify/require"

	"github.com/writebehind/writebehind/ingest"
	"github.com/writebehind/writebehind/internal/model"
	"github.com/writebehind/writebehind/internal/testkit/testenv"
	"github.com/writebehind/writebehind/internal/testkit/testrig"
	"github.com/writebehind/writebehind/topics"
)

// onEveryServer runs a test on the usual Postgres, on 18, and behind PgBouncer in transaction mode.
func onEveryServer(t *testing.T, test func(t *testing.T, url string)) {
	t.Helper()
	for name, url := range map[string]func(*testing.T) string{
		"default":     func(t *testing.T) string { return testenv.Database(t) },
		"postgres 18": func(t *testing.T) string { return testenv.Postgres18(t) },
		"pgbouncer":   func(t *testing.T) string { return testenv.PgBouncer(t, testenv.Database(t)) },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(t, url(t))
		})
	}
}

const customTypes = `
	create extension hstore; create extension citext; create extension ltree;
	create type mood as enum ('calm', 'busy'); create type pair as (a int, b text);
	create domain short as varchar(3); create domain positive as int check (value > 0); create domain doc as jsonb;`

// typeCases has, for each type, an ordinary value and then odd ones. Each is JSON and what Postgres
// prints for it, or "!" and a word of the reason why it is rejected.
func typeCases() map[string][]string {
	return map[string][]string{
		"smallint": {`1`, "1", `-32768`, "-32768", `32768`, "!out of range", `" 7 "`, "7", `7.0`, "7", `1e3`, "1000", `1.5`, "!whole", `true`, "!smallint", `[1]`, "!smallint"},
		"bigint": {`1`, "1", `9007199254740993`, "9007199254740993", `-9223372036854775808`, "-9223372036854775808", `"42"`, "42",
			`9223372036854775808`, "!out of range", `1e999999999`, "!out of range", `""`, "!bigint"},
		"numeric":      {`1.50`, "1.50", `0.123456789012345678901234567890`, "0.123456789012345678901234567890", `"NaN"`, "NaN", `1e-3`, "0.001", `1e999999999`, "!overflow"},
		"numeric(5,2)": {`1`, "1.00", `1.005`, "1.01", `1000`, "!overflow"},
		"real":         {`1.5`, "1.5", `1e39`, "!out of range", `"-Infinity"`, "-Infinity"},
		"float8":       {`0.1`, "0.1", `5e-324`, "5e-324", `-0.0`, "-0", `1e-400`, "!out of range", `1e400`, "!out of range", `"NaN"`, "NaN"},
		"money":        {`1`, "$1.00", `"x"`, "!money"},
		"boolean":      {`true`, "t", `false`, "f", `"yes"`, "t", `0`, "f", `"maybe"`, "!boolean"},
		"text": {`"a"`, "a", `""`, "", `"\"\\{,}\ud83d\ude00"`, `"\{,}😀`, `12.50`, "12.50", `{"a": 1}`, `{"a": 1}`, `null`, "NULL",
			`"a\u0000"`, "!NUL", `"\ud800"`, "!surrogate", "\"\xff\"", "!UTF-8"},
		"varchar(3)": {`"żół"`, "żół", `"abcd"`, "!too long"},
		"char(3)":    {`"a"`, "a  ", `"abcd"`, "!too long"},
		"bit(3)":     {`"101"`, "101", `"1011"`, "!length"},
		"short":      {`"abc"`, "abc", `"abcd"`, "!too long"},
		"positive":   {`1`, "1", `0`, "!positive"},
		"timestamptz": {`"2026-03-01T12:00:00.123456+05:30"`, "2026-03-01 06:30:00.123456+00", `"-infinity"`, "-infinity", `"0001-01-01T00:00:00Z"`, "0001-01-01 00:00:00+00",
			`"2026-03-01T12:00:00.9999999Z"`, "2026-03-01 12:00:01+00", `"March 1, 2026 12:00 UTC"`, "2026-03-01 12:00:00+00", `"2026-02-30T00:00:00Z"`, "!out of range"},
		"timestamp(0)": {`"2026-03-01T12:00:00.6+05:00"`, "2026-03-01 12:00:01", `"infinity"`, "infinity"},
		"date":         {`"2026-03-01"`, "2026-03-01", `"2026-03-01T23:00:00-08:00"`, "2026-03-01", `"0044-03-15 BC"`, "0044-03-15 BC", `"soon"`, "!date"},
		"time":         {`"12:00"`, "12:00:00", `"25:00"`, "!out of range"},
		"interval":     {`"1 day"`, "1 day", `"PT1.5S"`, "00:00:01.5"},
		"uuid":         {`"00000000-0000-4000-8000-00000000000A"`, "00000000-0000-4000-8000-00000000000a", `"x"`, "!uuid"},
		"mood":         {`"calm"`, "calm", `"lost"`, "!mood"},
		"json":         {`{"b": 1,  "a": 1e400}`, `{"b": 1,  "a": 1e400}`, `"text"`, `"text"`, `null`, "NULL"},
		"jsonb":        {`{"b":1,"a":[null]}`, `{"a": [null], "b": 1}`, `"{}"`, `"{}"`, `12345678901234567890.10`, "12345678901234567890.10", `"\u0000"`, "!Unicode"},
		"doc":          {`"text"`, `"text"`},
		"bytea":        {`"AQID"`, `\x010203`, `"\\x00FF"`, `\x00ff`, `""`, `\x`, `"*"`, "!base64", `"\\xzz"`, "!hexadecimal", `1234`, "!base64"},
		"text[]":       {`["a"]`, "{a}", `[]`, "{}", `[null,"NULL","","b,\"\\"]`, `{NULL,"NULL","","b,\"\\"}`, `"{x,y}"`, "{x,y}", `["\u0000"]`, "!NUL"},
		"int[]":        {`[1]`, "{1}", `[[1,2],[3,4]]`, "{{1,2},{3,4}}", `[[1],[2,3]]`, "!array", `["x"]`, "!integer"},
		"varchar(2)[]": {`["ab"]`, "{ab}", `["abc"]`, "!too long"},
		"bytea[]":      {`["AQID",null]`, `{"\\x010203",NULL}`},
		"jsonb[]":      {`[[1],"a",{"b":null}]`, `{[1],"\"a\"","{\"b\": null}"}`},
		"mood[]":       {`["calm","busy"]`, "{calm,busy}", `["lost"]`, "!mood"},
		"int4range":    {`"[1,3]"`, "[1,4)", `"empty"`, "empty", `"[3,1]"`, "!range"},
		"inet":         {`"192.0.2.1/24"`, "192.0.2.1/24", `"x"`, "!inet"},
		"point":        {`"(1,2)"`, "(1,2)"},
		"pair":         {`"(1,x)"`, "(1,x)", `{"a":2,"b":"y z"}`, `(2,"y z")`, `{"a":"x"}`, "!integer"},
		"hstore":       {`{"k":"v\""}`, `"k"=>"v\""`, `"a=>NULL"`, `"a"=>NULL`, `{}`, "", `"a=>"`, "!end of string"},
		"citext":       {`"Ab"`, "Ab"},
		// These report bad text with the code of a broken set-up.
		"ltree":    {`"a.b"`, "a.b", `"a..b"`, "!syntax"},
		"tsquery":  {`"a & b"`, "'a' & 'b'", `"a &"`, "!tsquery"},
		"regclass": {`"t"`, "t", `"nowhere"`, "!nowhere"},
	}
}

// TestEveryTypeInTheMiddleOfABatch writes each odd value between two rows of ordinary ones.
func TestEveryTypeInTheMiddleOfABatch(t *testing.T) {
	t.Parallel()
	onEveryServer(t, func(t *testing.T, url string) {
		type expectation struct{ column, value, want string }
		var columns, ordinary []string
		var expectations []expectation
		for name, cases := range typeCases() {
			column := fmt.Sprint("c", len(columns))
			columns, ordinary = append(columns, column+" "+name), append(ordinary, fmt.Sprintf("%q:%s", column, cases[0]))
			for i := 0; i < len(cases); i += 2 {
				expectations = append(expectations, expectation{column, cases[i], cases[i+1]})
			}
		}
		r := testrig.Prepare(t, url, customTypes+"create table t (id int primary key, "+strings.Join(columns, ", ")+")", topics.Stream{Partitions: 1})
		r.Init()
		whole := "{" + strings.Join(ordinary, ",") + "}"
		lines := []string{"-1|" + whole}
		for i, e := range expectations {
			lines = append(lines, fmt.Sprintf("%d|{%q:%s}", 2*i, e.column, e.value), fmt.Sprint(2*i+1, "|", whole))
		}
		r.Produce(lines...)
		r.Drain()

		dead := map[string]string{}
		for i, e := range expectations {
			got := r.Query(fmt.Sprintf("select %s from t where id = %d", e.column, 2*i))
			if word, rejected := strings.CutPrefix(e.want, "!"); rejected {
				dead[fmt.Sprint(2*i)] = word
				require.Empty(t, got, e.value)
			} else {
				require.Equal(t, []string{e.want}, got, e.value)
			}
		}
		r.RequireDead(dead)
		require.Equal(t, []string{fmt.Sprint(len(expectations)+1, "|1")}, r.Query(`select count(*), count(distinct (to_jsonb(t) - 'id' - '`+columnOf(columns, "json")+`')) from t where id % 2 <> 0`))
	})
}

func columnOf(columns []string, typeName string) string {
	for _, column := range columns {
		if name, found := strings.CutSuffix(column, " "+typeName); found {
			return name
		}
	}
	return ""
}

// TestOddValuesWithoutARejectInTheBatch covers the binary forms, which one odd text in a column turns off.
func TestOddValuesWithoutARejectInTheBatch(t *testing.T) {
	t.Parallel()
	r := testrig.New(t, `create table t (id int primary key, n bigint, f float8, at timestamptz, wall timestamp(0), day date)`, topics.Stream{Partitions: 1})
	r.Produce(
		`1|{"n":1,"f":1,"at":"2026-03-01T12:00:00Z","wall":"2026-03-01T12:00:00","day":"2026-03-01"}`,
		`2|{"n":-9223372036854775808,"f":5e-324,"at":"0001-01-01T00:00:00Z","wall":"1999-12-31T23:59:59.5Z","day":"1969-12-31T23:00:00-08:00"}`,
		`3|{"n":null}`,
		`4|{"n":9223372036854775807,"f":-1.7976931348623157e308,"at":"9999-12-31T23:59:59.9999985+01:00","wall":"2000-01-01 00:00:00.5","day":"9999-12-31"}`)
	require.EqualValues(t, 1, r.Drain().Transactions)
	require.Equal(t, r.Query(`select * from (values
		(1, 1, 1::float8, '2026-03-01T12:00:00Z'::timestamptz, '2026-03-01T12:00:00'::timestamp(0), '2026-03-01'::date),
		(2, '-9223372036854775808'::int8, '5e-324', '0001-01-01T00:00:00Z', '1999-12-31T23:59:59.5Z'::timestamp(0), '1969-12-31T23:00:00-08:00'),
		(3, null, null, null, null, null),
		(4, 9223372036854775807, '-1.7976931348623157e308', '9999-12-31T23:59:59.9999985+01:00', '2000-01-01 00:00:00.5'::timestamp(0), '9999-12-31')) v`), r.Rows())
}

func TestWhatPutWroteAReadThroughReturns(t *testing.T) {
	t.Parallel()
	type pair struct {
		A int    `json:"a"`
		B string `json:"b"`
	}
	type value struct {
		ID                        int64
		Big                       uint64
		Float                     float64
		Single                    float32
		Flag                      bool
		Text, Price, Span, Coords string
		Whole, InText             int
		Quoted                    int64 `json:"quoted,string"`
		Exact                     json.Number
		Pointer, Nil              *string
		Bytes                     []byte
		Blobs                     [][]byte
		At, Wall, Day             time.Time
		Days                      []time.Time
		Elapsed                   time.Duration
		UUID                      uuid.UUID
		Addr                      netip.Addr
		Tags                      []string
		Grid                      [][]int
		Doc, Pair, Stringified    pair
		Attrs                     map[string]string
	}
	day := time.Date(2026, 3, 1, 0, 0, 0, 0, time.UTC)
	want := value{
		ID: 7, Big: math.MaxUint64, Float: 0.1 + 0.2, Single: 0.1, Flag: true, Text: "<\"é\"\n>", Price: "12.50", Span: "[1,4)", Coords: "(1,x)",
		Whole: 5, InText: 42, Quoted: math.MinInt64, Exact: "0.12345678901234567890123", Pointer: new(""), Bytes: make([]byte, 100), Blobs: [][]byte{{1}, nil},
		At: day.Add(123456 * time.Microsecond), Wall: day.Add(time.Hour), Day: day, Days: []time.Time{day}, Elapsed: time.Hour,
		UUID: uuid.New(), Addr: netip.MustParseAddr("2001:db8::1"), Tags: []string{"a,b", "NULL", ""}, Grid: [][]int{{1, 2}, {3, 4}},
		Doc: pair{1, "x"}, Pair: pair{2, "y"}, Stringified: pair{3, "z"}, Attrs: map[string]string{"k": "v"},
	}
	onEveryServer(t, func(t *testing.T, url string) {
		r := testrig.Prepare(t, url, customTypes+`create table t (
			id bigint primary key, big numeric, float float8, single real, flag bool, text text, price numeric(6,2), span int4range, coords pair,
			whole numeric(6,2), intext text, quoted bigint, exact numeric, pointer text, nil text, bytes bytea, blobs bytea[],
			at timestamptz, wall timestamp, day date, days date[], elapsed bigint, uuid uuid, addr inet, tags text[], grid int[],
			doc jsonb, pair pair, stringified text, attrs hstore)`, topics.Stream{})
		r.Init()
		r.StartSink()
		store := testrig.Open(r, ingest.Options[int64, value]{})
		put(r, store, 7, want, ingest.WriteThrough())
		require.Equal(t, want, get(r, store, 7))
		require.EqualValues(t, 1, store.Stats().Misses)

		// Dead letters and their lookup use other statements, which must pass the pooler too.
		wrong := want
		wrong.Price = "much"
		_, err := store.Put(r.Ctx, 7, wrong, ingest.WriteThrough())
		require.ErrorContains(t, err, "invalid input syntax for type numeric")
		put(r, store, 7, want, ingest.WriteThrough())
		require.Len(t, r.Letters(model.StateSuperseded), 1)
	})
}
