package upgrade

import (
	"os"
	"regexp"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/writebehind/writebehind/internal/testkit/testenv"
)

// blocks returns the upgrade notes' code in one language.
func blocks(t *testing.T, language string) (all []string) {
	page, err := os.ReadFile("../../docs/upgrading.md")
	require.NoError(t, err)
	for _, block := range regexp.MustCompile("(?s)```"+language+"\n(.*?)```").FindAllStringSubmatch(string(page), -1) {
		all = append(all, block[1])
	}
	require.NotEmpty(t, all)
	return all
}

func testRepairs(t *testing.T, released, current build) {
	testenv.Tool(t, "psql")
	statements := blocks(t, "sql")
	s := newSite(t, statements[0])
	s.configure(map[string]string{"jobs": ""})
	s.run(released, "init")

	// The release writes the rows below 10, and this build writes what was meant as those from 11 on.
	const job = ` {"owner":{"String":"ada","Valid":true},"timeout":5400000000000,"payload":"eyJhIjoxfQ==","created_at":"2026-03-01T12:00:00Z"}`
	old, fresh := s.startService(released), s.startService(current)
	old.do(`put jobs 1`+job, `put jobs 2 {"timeout":-2000000000,"payload":"WzFd"}`)
	s.run(released, "put", "jobs", "3", `{"seen":1772360101,"digest":"d41d8cd98f00b204e9800998ecf8427e"}`)
	s.run(released, "put", "jobs", "4", `{"due":"04.03.2026","timeout":"-1h30m"}`)
	s.drain(released)
	s.run(current, "init")
	fresh.do(`put jobs 11` + job)
	s.run(current, "put", "jobs", "12", `{"timeout":"-2s","payload":[1]}`)
	s.run(current, "put", "jobs", "13", `{"seen":"2026-03-01T10:15:01Z","digest":"\\xd41d8cd98f00b204e9800998ecf8427e"}`)
	s.run(current, "put", "jobs", "14", `{"due":"2026-03-04","timeout":"-01:30:00"}`)
	s.startSink(current)
	s.run(current, "flush", "jobs")
	const wrong = `select a.id from jobs a join jobs b on b.id = a.id + 10 where to_jsonb(a) - 'id' <> to_jsonb(b) - 'id'`
	s.requireRows(wrong, "(1)", "(2)", "(3)", "(4)")
	require.Contains(t, fresh.ask("get jobs 2"), `"owner":{"String":"","Valid":false},`, "a new service reads the old form")
	require.Contains(t, old.ask("get jobs 11"), "does not fit", "an older service cannot read the new form")

	require.Regexp(t, `(?m)^.*\b4\b.*\bdue\b`, s.exits(1, current, "verify", "jobs"))
	s.run(current, "replay", "jobs", "--from", "beginning")
	s.run(current, "flush", "jobs")
	s.requireRows(wrong, "(1)", "(2)", "(3)")

	for _, block := range statements[1:] {
		find, repair, _ := strings.Cut(block, ";")
		found := s.rows(find)
		require.NotEmpty(t, found, find)
		require.Subset(t, []string{"(1)", "(2)", "(3)"}, found, find)
		s.Exec(repair)
		s.requireRows(find)
	}
	s.requireRows(wrong)

	s.env = append(s.env, "PATH="+string(current)+string(os.PathListSeparator)+os.Getenv("PATH"))
	out, err := s.command("sh", "-c", blocks(t, "sh")[0]).CombinedOutput()
	require.NoError(t, err, "%s", out)
	s.Exec("delete from jobs")
	s.run(current, "replay", "jobs", "--from", "beginning")
	s.run(current, "flush", "jobs")
	s.requireRows("select count(*) from jobs", "(8)")
	s.requireRows(wrong)
	require.Equal(t, strings.TrimSpace(strings.Replace(job, "eyJhIjoxfQ==", "eyJhIjogMX0=", 1)), s.startService(current).ask("get jobs 1"), "jsonb adds a space")
}
