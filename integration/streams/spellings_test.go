package streams

import (
	"fmt"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/writebehind/writebehind/topics"
)

// Package row's tests show how a spelling is rewritten. This one shows what Postgres makes of the result.
func TestCommonSpellingsAreStoredAsTheyWereMeant(t *testing.T) {
	r := newRig(t, `create table t (id int primary key, at timestamptz, day date, took interval, clock timetz)`).withTopic(1)
	r.define(topics.Stream{Table: "t", Foreign: true})
	cases := [][3]string{ // column, value, meaning
		{"at", `"2026-03-01T12:00:00+01:00[Europe/Paris]"`, "2026-03-01 11:00Z"},
		{"at", `"Sun Mar 01 2026 12:00:00 GMT+0100 (Central European Standard Time)"`, "2026-03-01 11:00Z"},
		{"at", `"2026-03-01 12:00:00.5 +0100 CET m=+0.001"`, "2026-03-01 11:00:00.5Z"},
		{"at", `"2026-03-01T12:00:00,5Z"`, "2026-03-01 12:00:00.5Z"},
		{"day", `"04.03.2026"`, "2026-03-04"},
		{"day", `20260301`, "2026-03-01"},
		{"clock", `"12:00 GMT+1"`, "12:00+01"},
		{"took", `90`, "00:01:30"},
		{"took", `"-1h30m0s"`, "-01:30:00"},
		{"took", `"-1h30min"`, "-01:30:00"},
		{"took", `"-1d 12h"`, "-36:00:00"},
		{"took", `"-1 2:03:04"`, "-26:03:04"},
		{"took", `"1.02:03:04"`, "26:03:04"},
		{"took", `"-1 day, 22:30:00"`, "-01:30:00"},
		{"took", `{"hours":1,"minutes":30,"milliseconds":1.5}`, "01:30:00.0015"},
	}
	for i, c := range cases {
		r.ProduceTo(0, time.Now(), fmt.Sprintf(`%d|{"%s":%s}`, i, c[0], c[1]))
	}
	r.Drain()
	require.Empty(t, r.reasons())
	for i, c := range cases {
		require.Equal(t, []string{"(t)"}, r.Literals(fmt.Sprintf("select %s = '%s' from t where id = %d", c[0], c[2], i)), c)
	}
}

func TestADeadLetterNamesItsColumnOrItsKey(t *testing.T) {
	r := newRig(t, `create type mood as enum ('calm'); create domain positive as int check (value > 0);
		create table t (id int primary key, n numeric(5,2), u uuid, m mood, p positive, c int check (c > 0), a int[], at timestamptz)`).withTopic(1)
	r.define(topics.Stream{Table: "t", Foreign: true})
	cases := [][2]string{
		{`1|{"c":1,"n":1e9}`, `column ""n""`}, {`2|{"n":1,"u":5}`, `column ""u""`}, {`3|{"m":"busy"}`, `column ""m""`},
		{`4|{"p":-1}`, `column ""p""`}, {`5|{"c":-1}`, `column ""c""`}, {`6|{"a":["x"]}`, `column ""a""`},
		{`7|{"at":"2026-W09-7"}`, `column ""at""`}, {`x|{"c":1}`, "the key"},
	}
	for _, c := range cases {
		r.ProduceTo(0, time.Now(), c[0])
	}
	r.Drain()
	reasons := r.reasons() // as row literals, which double a quote
	require.Len(t, reasons, len(cases))
	for i, c := range cases {
		require.Contains(t, reasons[i], c[1])
	}
}
