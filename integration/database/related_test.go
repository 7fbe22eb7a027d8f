package database

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/writebehind/writebehind/internal/testkit/testrig"
	"github.com/writebehind/writebehind/sinkworker"
	"github.com/writebehind/writebehind/topics"
)

// These tests are about streams whose tables a foreign key ties together.

// produceAt is Produce for a record with a given timestamp, in seconds from one moment.
func produceAt(r *testrig.Rig, second int, line string) {
	r.T.Helper()
	record := r.Records(line)[0]
	record.Timestamp = started.Add(time.Duration(second) * time.Second)
	r.Send(record)
}

var started = time.Now()

const family = `create table p (id int primary key); create table t (id int primary key, p int references p %s);
	insert into p values (1); insert into t values (1, 1)`

func TestAParentsDeleteWaitsForTheStreamOfItsChildren(t *testing.T) {
	t.Parallel()
	for _, action := range []string{"", "on delete restrict", "deferrable initially deferred"} {
		t.Run(action, func(t *testing.T) {
			t.Parallel()
			children := testrig.New(t, fmt.Sprintf(family, action), topics.Stream{Partitions: 1})
			parents := children.Sibling(topics.Stream{Table: "p"})
			produceAt(children, 2, `2|{"p":1}`) // by a clock that is ahead
			produceAt(children, 2, `1|`)
			produceAt(children, 2, `2|`)
			produceAt(parents, 1, `1|`)
			parents.StartSink().AwaitReason(parents, sinkworker.Waiting, "waiting for stream "+children.Stream.Name)
			children.Drain()
			parents.AwaitCount(0)
			parents.RequireDead(nil)
		})
	}
}

func TestStreamsThatWaitForEachOtherRejectTheRecordThatIsBad(t *testing.T) {
	t.Parallel()
	start := func(t *testing.T) (parents, children *testrig.Rig, drain func()) {
		children = testrig.New(t, fmt.Sprintf(family, ""), topics.Stream{Partitions: 1})
		parents = children.Sibling(topics.Stream{Table: "p"})
		return parents, children, func() { children.Drain(func(c *sinkworker.Config) { c.Streams = append(c.Streams, parents.Stream) }) }
	}
	t.Run("a delete of a parent in use", func(t *testing.T) {
		t.Parallel()
		parents, children, drain := start(t)
		partition, second := parents.Stored().KeyFormat.Partition, 2
		for partition(fmt.Append(nil, second)) != partition([]byte("1")) {
			second++
		}
		produceAt(parents, 1, `1|`)
		produceAt(parents, 2, fmt.Sprint(second, `|{}`))
		produceAt(children, 3, fmt.Sprintf(`2|{"p":%d}`, second))
		drain()
		parents.RequireDead(map[string]string{"1": "foreign key"})
		children.RequireRows("1|1", fmt.Sprint("2|", second))
	})
	t.Run("an orphan", func(t *testing.T) {
		t.Parallel()
		parents, children, drain := start(t)
		produceAt(children, 1, `2|{"p":404}`)
		produceAt(children, 2, `1|`)
		produceAt(parents, 3, `1|`)
		drain()
		children.RequireDead(map[string]string{"2": "foreign key"})
		require.Empty(t, parents.Query("select from p"))
	})
}

func TestAChildIsNotLostToAnEarlierDeleteOfItsParent(t *testing.T) {
	t.Parallel()
	for name, tables := range map[string]string{
		"cascade":  fmt.Sprintf(family, "on delete cascade"),
		"set null": fmt.Sprintf(family, "on delete set null"),
		"partitioned": `create table p (id int primary key) partition by hash (id); create table p0 partition of p for values with (modulus 1, remainder 0);
			create table t (id int primary key, p int references p on delete cascade); insert into p values (1); insert into t values (1, 1)`,
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			children := testrig.New(t, tables, topics.Stream{Partitions: 1})
			parents := children.Sibling(topics.Stream{Table: "p"})
			s := children.StartSink()
			parents.Produce(`2|{}`)
			children.Produce(`2|{"p":1}`)
			children.AwaitCount(2) // a backlog without a delete keeps nothing back

			parents.Produce(`1|`, `1|{}`)
			children.Produce(`1|`, `2|`)
			produceAt(children, -60, `3|{"p":1}`) // by a clock that is behind
			s.AwaitReason(children, sinkworker.Waiting, "could cascade")
			children.RequireRows()
			parents.Drain()
			children.AwaitRows("3|1")
			children.RequireDead(nil)
		})
	}
}

func TestAChildWaitsOnlyForTheDeletesThatCameBeforeIt(t *testing.T) {
	t.Parallel()
	children := testrig.New(t, fmt.Sprintf(family, "on delete cascade")+`; insert into p values (2);
		create table theirs (t int references t on delete cascade); insert into theirs values (1)`, topics.Stream{Partitions: 1})
	parents := children.Sibling(topics.Stream{Table: "p"})
	produceAt(children, 1, `1|{"p":2}`)
	produceAt(parents, 2, `1|`)
	produceAt(children, 3, `2|{"p":1}`)
	children.StartSink().AwaitReason(children, sinkworker.Waiting, "could cascade")
	children.RequireRows("1|2")
	children.Eventually("status shows the wait", func() bool {
		status, err := children.Operator().Status(children.Ctx, children.Stream)
		require.NoError(t, err)
		return status.State == sinkworker.Waiting && strings.Contains(strings.Join(status.Reasons, " "), "could cascade")
	})

	parents.Drain()
	children.Eventually("the orphan is judged", func() bool { return children.Stored().Checkpoints[0].Offset == 2 })
	children.RequireDead(map[string]string{"2": "foreign key"})
	require.Equal(t, []string{"1"}, children.Query("select t from theirs"), "the child that moved was never deleted")
}

func TestAGrandchildIsNotLostToAnEarlierDelete(t *testing.T) {
	t.Parallel()
	r := testrig.New(t, `create table g (id int primary key); create table p (id int primary key, g int references g on delete cascade);
		create table t (id int primary key, p int references p on delete cascade);
		insert into g select generate_series(1, 20); insert into p select id, id from g`, topics.Stream{})
	parents, grandparents := r.Sibling(topics.Stream{Table: "p"}), r.Sibling(topics.Stream{Table: "g", Window: time.Hour})
	r.StartSink(func(c *sinkworker.Config) { c.Streams = append(c.Streams, parents.Stream, grandparents.Stream) })
	for i := 1; i <= 20; i++ {
		grandparents.Produce(fmt.Sprint(i, `|`), fmt.Sprint(i, `|{}`))
		parents.Produce(fmt.Sprintf(`%d|{"g":%[1]d}`, i))
		r.Produce(fmt.Sprintf(`%d|{"p":%[1]d}`, i))
	}
	r.Eventually("all is applied", func() bool { return r.Query("select sum(next_offset) from writebehind.checkpoints")[0] == "80" })
	require.Len(t, r.Rows(), 20)
	r.RequireDead(nil)
}
