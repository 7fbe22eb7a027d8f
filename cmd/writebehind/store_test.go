package main_test

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"
)

func TestReadsAndWritesWithoutASink(t *testing.T) {
	s := newShell(t).withStream("")
	require.Regexp(t, "^"+s.stream+`:\d:0\n$`, s.ok("put", s.stream, "-05", "{\n\"name\": \"a\u009bb\", \"n\": 9007199254740993.10}", "--timeout", "2m"))
	value := s.ok("--log-level", "warn", "get", s.stream, "-5")
	require.Contains(t, value, `"name":"a\u009bb","n":9007199254740993.10`)
	require.Empty(t, s.rows())

	require.Contains(t, s.fails(1, "get", s.stream, "6"), "not found")
	require.Contains(t, s.fails(1, "put", s.stream, "6", "[]"), "not written")
	require.Contains(t, s.fails(1, "put", s.stream, "6", ""), "not written")
	require.Contains(t, s.fails(1, "put", s.stream, "six", "{}"), "not a valid integer")
	require.Contains(t, s.fails(1, "put", "other", "6", "{}"), "init")
	require.Contains(t, s.fails(1, "flush", "--timeout", "1s"), "gave up after 1s")

	s.ok("sink", "--until-drained")
	require.Equal(t, []string{"(-5,a\u009bb,9007199254740993.10)"}, s.rows())
	s.ok("delete", s.stream, "-5")
	require.Contains(t, s.fails(1, "get", s.stream, "--", "-5"), "not found")
}

func TestWaitAndFlushOnStoredStreams(t *testing.T) {
	s := newShell(t).withStream("")
	require.NoError(t, os.Remove(filepath.Join(s.dir, "writebehind.yaml")))
	require.Contains(t, s.fails(1, "init", "--redefine", s.stream), "there are no streams")
	s.start("sink")

	s.ok("put", s.stream, "1", `{"n":1}`, "--wait")
	require.Equal(t, []string{"(1,,1)"}, s.rows())
	require.Contains(t, s.start("put", s.stream, "2", `{"n":-1}`, "--wait").exits(1).stderr.String(), "positive")
	s.ok("delete", s.stream, "1")
	s.ok("flush")
	require.Empty(t, s.rows())
}

func TestInitChangesADefinitionOnlyWhenTold(t *testing.T) {
	s := newShell(t).withStream("columns: [name]")
	s.write("writebehind.yaml", "streams: {"+s.stream+": {table: t, columns: [n]}}")
	require.Contains(t, s.fails(1, "init"), "--redefine")
	require.Contains(t, s.fails(1, "init", "--redefine", "other"), "not in the configuration")
	s.ok("init", "--redefine", s.stream)
	require.Equal(t, "stream "+s.stream+" is ready\n", s.ok("init"))
}
