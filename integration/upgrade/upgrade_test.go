package upgrade

import (
	"encoding/json"
	"fmt"
	"maps"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/writebehind/writebehind/internal/testkit/testenv"
)

const tables = `
	create table scores (id text primary key, name text, points bigint constraint positive check (points >= 0));
	create table counters (id text primary key, name text, points bigint);
	create table readings (id text primary key, name text, points bigint)`

// releasedStreams has each kind of stream that a store of the release can open.
func releasedStreams() map[string]string {
	return map[string]string{"scores": "", "counters": "merge: {points: add}", "readings": "version: {column: points}", "carts": "document: value"}
}

// TestUpgrade's parts share one build of each version.
func TestUpgrade(t *testing.T) {
	released, current := buildBoth(t)
	for name, test := range map[string]func(t *testing.T, released, current build){
		"the release's data opens whole":         testDataOpensWhole,
		"both versions work side by side":        testSideBySide,
		"the release refuses format 2 by name":   testFormat2IsRefused,
		"the manual's repairs give right values": testRepairs,
	} {
		t.Run(name, func(t *testing.T) { test(t, released, current) })
	}
}

func testDataOpensWhole(t *testing.T, released, current build) {
	s := newSite(t, tables)
	s.configure(releasedStreams())
	s.run(released, "init")
	old := s.startService(released)
	old.do(`put scores a {"name":"ada","points":1}`, `put scores gone {"points":2}`, `put scores bad {"points":-3}`,
		`put counters a {"name":"ada","points":5}`, `put readings a {"name":"first","points":5}`, `put carts a {"points":1}`)
	s.drain(released)
	// These stay past the checkpoints.
	old.do(`update scores a`, `delete scores gone`, `put scores b {"name":"bo","points":4}`, `put counters a {"points":7}`,
		`put readings a {"name":"late","points":4}`, `put carts b {"name":"é","points":2}`)
	s.run(released, "pause", "carts", "--reason", "moving house")

	requireReads := func(service *process) {
		for command, want := range map[string]string{
			"get scores a": `{"name":"ada","points":2}`, "get scores b": `{"name":"bo","points":4}`, "get counters a": `{"name":"ada","points":12}`,
			"get readings a": `{"name":"first","points":5}`, "get carts a": `{"points":1}`, "get carts b": `{"name":"é","points":2}`,
		} {
			require.Equal(t, want, service.ask(command), command)
		}
		require.Contains(t, service.ask("get scores gone"), "not found")
	}
	requireReads(old)
	early := s.startService(current) // it needs no new init
	requireReads(early)

	const bookkeeping = `
		select name, format::text, definition::text, paused from writebehind.streams union all
		select stream, partition::text, next_offset::text, generation::text from writebehind.checkpoints union all
		select stream, encode(key, 'escape'), encode(value, 'escape'), state || reason from writebehind.dead_letters union all
		select 'schema', version::text, null, null from writebehind.migrations`
	before := s.rows(bookkeeping)
	s.run(current, "init")
	require.Equal(t, before, s.rows(bookkeeping))
	require.NotEmpty(t, s.rows("select name from writebehind.additions"))
	require.Contains(t, s.run(current, "status", "carts"), "moving house")
	require.Contains(t, s.run(current, "dlq", "list", "scores"), "positive")

	s.run(current, "resume", "carts")
	s.Exec("alter table scores drop constraint positive")
	s.run(current, "dlq", "redrive", "scores")
	s.drain(current)
	s.requireRows("table scores", "(a,ada,2)", "(b,bo,4)", "(bad,,-3)")
	s.requireRows("table counters", "(a,ada,12)")
	s.requireRows("table readings", "(a,first,5)")
	s.requireRows("select key, value->>'points' from carts", "(a,1)", "(b,2)")
	s.requireRows("select state from writebehind.dead_letters", "(redriven)")
	s.run(current, "verify", "scores")
	requireReads(early)
	requireReads(old)
}

// awaitOwners waits until so many sinks share all partitions.
func (s *site) awaitOwners(b build, sinks int) {
	s.T.Helper()
	testenv.Eventually(s.T, fmt.Sprint(sinks, " sinks own the partitions"), func() bool {
		var status struct {
			Streams []struct{ Partitions []struct{ Owner string } }
		}
		out, err := s.command(b.program("writebehind"), "status", "--json").Output()
		require.NoError(s.T, err)
		require.NoError(s.T, json.Unmarshal(out, &status))
		owners := map[string]bool{}
		for _, stream := range status.Streams {
			for _, p := range stream.Partitions {
				owners[p.Owner] = true
			}
		}
		return len(owners) == sinks && !owners[""]
	})
}

func testSideBySide(t *testing.T, released, current build) {
	const keys = 12 // enough to reach every partition
	s, streams := newSite(t, tables), releasedStreams()
	s.configure(streams)
	s.run(released, "init")
	oldSink, old := s.startSink(released), s.startService(released)
	for key := range keys {
		old.do(fmt.Sprintf(`put scores k%d {"name":"ada","points":0}`, key), fmt.Sprintf(`put carts k%d {"name":"ada","points":0}`, key))
	}
	// In a round, the writer adds one to every key, and the reader must see that before and after the flush.
	rounds := 0
	round := func(writer, reader *process) {
		t.Helper()
		rounds++
		for key := range keys {
			writer.do(fmt.Sprint("update scores k", key), fmt.Sprint("update carts k", key),
				fmt.Sprintf(`put counters k%d {"name":"ada","points":1}`, key), fmt.Sprintf(`put readings k%d {"name":"ada","points":%d}`, key, rounds))
		}
		want := fmt.Sprintf(`{"name":"ada","points":%d}`, rounds)
		for stream := range releasedStreams() {
			require.Equal(t, want, reader.ask("get "+stream+" k0"), stream)
			writer.do("flush " + stream)
			require.Equal(t, want, reader.ask("get "+stream+" k1"), stream)
		}
		s.requireRows(`select name, points, count(*) from (table scores union all table counters union all table readings union all
			select key, value->>'name', (value->>'points')::int from carts) every group by 1, 2`, fmt.Sprintf("(ada,%d,%d)", rounds, 4*keys))
	}
	round(old, old)

	s.Exec("create table later (like counters including all)")
	streams["later"] = ""
	s.configure(streams)
	s.run(current, "init")
	round(old, old)

	newSink, fresh := s.startSink(current), s.startService(current)
	s.awaitOwners(released, 2)
	round(old, fresh)
	round(fresh, old)

	require.Positive(t, oldSink.stop())
	round(old, fresh)

	// The way back, with programs that start after the new init, and a stream that it has made.
	s.run(released, "init")
	s.run(released, "check")
	oldSink, old = s.startSink(released), s.startService(released)
	s.awaitOwners(current, 2)
	require.Positive(t, newSink.stop())
	round(old, fresh)
	round(fresh, old)
	old.do(`through later a {"points":1}`)
	s.requireRows("table later", "(a,,1)")
	for _, service := range []*process{old, fresh} {
		require.Contains(t, service.ask(`through scores bad {"points":-1}`), "positive", "the writer is told of a rejection")
	}
	require.Positive(t, oldSink.stop())
	s.requireRows("select distinct encode(key, 'escape') from writebehind.dead_letters", "(bad)")
}

func testFormat2IsRefused(t *testing.T, released, current build) {
	s := newSite(t, tables)
	streams := map[string]string{"scores": "", "counters": "merge: {}"}
	s.configure(streams)
	s.run(current, "init")
	s.startService(current).do(`put scores a {"points":1}`)

	// A stream that is redefined, and a new one with each setting that needs the format.
	newer := map[string]string{"counters": "merge: {}, rename: {n: name}"}
	for name, settings := range map[string]string{
		"appended": "append: true", "read_as": "read_as: {seen: epoch_ms}", "json_keys": "foreign: true, key_format: json",
		"enveloped": "foreign: true, value_format: connect", "changed": "foreign: true, changes: debezium",
		"evolving": "foreign: true, value_format: connect, evolve: true", "second": "foreign: true",
	} {
		s.Exec("create table " + name + " (id text primary key, points int, seen timestamptz)")
		newer[name] = settings
	}
	s.Exec("create table first (id text primary key)")
	s.topics["second"] = s.topic("first")
	for _, name := range []string{"first", "json_keys", "enveloped", "changed", "evolving"} {
		s.createTopic(s.topic(name))
	}
	streams["first"] = "foreign: true, key_format: text, start: end"
	s.configure(streams)
	s.run(current, "init", "first")
	maps.Copy(streams, newer)
	s.configure(streams)
	s.run(current, "init", "--redefine", "counters")
	s.run(current, "init")
	s.requireRows("select name from writebehind.streams where format = 1", "(first)", "(scores)")
	s.startService(current).do(`put appended a {"points":1}`)

	// The release's file has none of the new settings.
	for name := range streams {
		streams[name] = ""
	}
	delete(streams, "first") // its validation allows a topic only one stream
	s.configure(streams)
	said, old := s.exits(1, released, "sink", "--until-drained"), s.startService(released)
	for name := range newer {
		refusal := "stream " + name + ": its record format is version 2, newer than this build knows (1); upgrade writebehind"
		require.Contains(t, said, refusal)
		require.Contains(t, old.ask("get "+name+" a"), refusal)
	}
	require.Contains(t, s.exits(1, released, "init", "counters"), "version 2")
	s.requireRows("table scores", "(a,,1)")
	s.requireRows("table appended")
	s.requireRows("select stream from writebehind.dead_letters")
}
