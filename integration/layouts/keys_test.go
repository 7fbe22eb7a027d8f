package layouts

import (
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/writebehind/writebehind/ingest"
	"github.com/writebehind/writebehind/internal/cli/ops"
	"github.com/writebehind/writebehind/topics"
)

func TestAPartialIndexAsTheKeyLeavesOtherRowsAlone(t *testing.T) {
	onEach(t, []server{plain, noMerge, citus}, func(t *testing.T, s server) {
		r := newRig(t, s.database(t), topics.Stream{Key: []string{"id"}}, `
			create table t (id int not null, name text, c0 text, deleted_at date);
			create unique index on t (id) where deleted_at is null and c0 is null;
			insert into t (id, name, deleted_at) values (1, 'old', '2020-01-01'), (1, 'live', null), (2, 'old', '2020-01-01'),
				(3, 'old', '2020-01-01'), (3, 'live', null)`, s.convert)
		require.Empty(t, r.faults())
		read, _, err := r.readRows("1", "2")
		require.NoError(t, err)
		require.Equal(t, []string{`{"name":"live","c0":null,"deleted_at":null}`, ""}, read)

		r.Produce(`1|{"name":"a"}`, `2|{"name":"b","deleted_at":null}`, `3|`, `4|{"deleted_at":"2021-01-01"}`)
		r.Drain()
		require.Equal(t, []string{"1|a|f", "1|old|t", "2|b|f", "2|old|t", "3|old|t"}, r.Query(`select id, name, deleted_at is not null from t order by 1, 2`))
		require.Equal(t, []string{"4"}, r.deadKeys())
		if s.name != citus.name {
			_, err = r.Operator().Verify(r.Ctx, r.Stream.Name, func(d ops.Difference) error { t.Errorf("verify found %+v", d); return nil })
			require.NoError(t, err)
		}
	})
}

func TestARowOutsideThePartialIndexIsADeadLetter(t *testing.T) {
	onEach(t, []server{plain, noMerge}, func(t *testing.T, s server) {
		r := newRig(t, s.database(t), topics.Stream{Key: []string{"id"}}, `create table t (id int, n int); create unique index on t (id) where id > 0`)
		r.Produce(`1|{"n":1}`, `-1|{"n":1}`, `2|{"n":2}`)
		r.Drain()
		require.Equal(t, []string{"1|1", "2|2"}, r.Query(`select * from t order by 1`))
		require.Equal(t, []string{"-1"}, r.deadKeys())
	})
}

func TestAKeyThatIsADomainOverAnEnum(t *testing.T) {
	onEach(t, []server{plain, noMerge}, func(t *testing.T, s server) {
		r := newRig(t, s.database(t), topics.Stream{}, `create type e as enum ('a', 'b'); create domain d as e; create table t (id d primary key, n int)`)
		r.Produce(`a|{"n":1}`, `b|{"n":2}`)
		r.Drain()
		r.Produce(`b|`)
		r.Drain()
		read, _, err := r.readRows("a", "b")
		require.NoError(t, err)
		require.Equal(t, []string{`{"n":1}`, ""}, read)
	})
}

func TestAVectorReadsTheSameBeforeAndAfterItsFlush(t *testing.T) {
	t.Parallel()
	type floats struct {
		Whole []float32 `json:"whole"`
		Half  []float32 `json:"half"`
	}
	type texts struct{ Whole, Half string }
	for name, merge := range map[string]map[string]topics.MergeRule{"state": nil, "merge": {}} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, databaseWith(t, "WBTEST_PGVECTOR_URL", "vector"), topics.Stream{Merge: merge},
				`create table t (id int primary key, whole vector(3), half halfvec(3))`)
			writer := open[int, floats](r)
			_, err := writer.Put(r.Ctx, 1, floats{[]float32{0.1, 1e-7, 2e6}, []float32{0.1, 1e-7, 2049}})
			require.NoError(t, err)
			r.Produce(`2|{"whole":" [0.123456789, 1.0, 3]","half":[1,2,3]}`, `3|{"whole":[0.123456789,1.0,3],"half":"[0.3,2,3]"}`)
			readAll := func(writer *ingest.Store[int, floats]) (f []floats, s []texts, m []map[string]any) {
				asTexts, asMaps := open[int, texts](r), open[int, map[string]any](r)
				for key := 1; key <= 3; key++ {
					f, s, m = append(f, get(r, writer, key)), append(s, get(r, asTexts, key)), append(m, get(r, asMaps, key))
				}
				return f, s, m
			}
			f, s, m := readAll(writer)
			r.Drain()
			flushedF, flushedS, flushedM := readAll(open[int, floats](r))
			require.Equal(t, f, flushedF)
			require.Equal(t, s, flushedS)
			require.Equal(t, m, flushedM)
			require.Equal(t, r.Query(`select whole, half from t where id = 1`)[0], s[0].Whole+"|"+s[0].Half)
		})
	}
}
