package cachelayer

import (
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"
)

// shard is a world, with what its reads must show.
type shard struct {
	*world
	replica                      table
	polled                       Checkpoint
	unacknowledged, acknowledged []int
	seen                         map[string]int // the prefix of the journal that a key's reads have shown
	reads                        []*pendingRead
}

type pendingRead struct {
	key                  string
	prefix, acknowledged int // how many of each it must show
	done                 chan struct{}
	value                int
	err                  error
}

func (s *shard) write(t *rapid.T, key string) {
	n, form := len(s.journal), rapid.IntRange(0, 11).Draw(t, "form")
	value := strconv.Itoa(n + 1)
	switch {
	case form == 11:
		value = ""
	case s.keeps:
		digits := []byte(strings.Repeat(strconv.Itoa(2+n%8), 3))
		for i := range digits {
			if form>>i&1 == 1 {
				digits[i] = '0'
			}
		}
		value = string(digits)
	case s.merge && form == 10 && n%3 == 0:
		value = "+1"
	}
	s.append(key, value)
	if rapid.Bool().Draw(t, "own") {
		s.unacknowledged = append(s.unacknowledged, n)
	}
}

func (s *shard) acknowledge(i int) (key string) {
	offset := s.unacknowledged[i]
	s.ack(offset)
	s.acknowledged, s.unacknowledged = append(s.acknowledged, offset), slices.Delete(s.unacknowledged, i, i+1)
	return s.journal[offset].key
}

func (s *shard) poll() {
	s.polled = s.table.at
	s.cache.Advance(s.partition, s.polled)
}

func (s *shard) reset() {
	s.cache.Reset(s.partition, s.polled)
	s.cache.Require(s.partition, int64(len(s.journal)))
	s.followed = int(s.polled.Offset)
}

// compact drops those of a key's followed records that a later one replaces whole. It leaves no change that
// keeps parts without those before it: the journal then no longer has these parts, for the sink either.
func (s *shard) compact(key string) {
	if s.keeps && slices.ContainsFunc(s.journal[min(s.followed, len(s.journal)-1):len(s.journal)-1], func(r record) bool { return r.key == key }) {
		return
	}
	replaced := false
	for i := len(s.journal) - 1; i >= 0 && !s.merge; i-- {
		if r := &s.journal[i]; r.key == key {
			r.compacted = r.compacted || replaced && i < s.followed
			replaced = replaced || !s.keeps || !slices.Contains(r.value, '0')
		}
	}
}

func (s *shard) read(key string) {
	r := &pendingRead{key: key, prefix: max(s.seen[key], s.followed), acknowledged: len(s.acknowledged), done: make(chan struct{})}
	s.reads = append(s.reads, r)
	go func() {
		defer close(r.done)
		r.value, r.err = s.tryGet(key)
	}()
}

// check requires each read that has ended to equal the plain map after some prefix of the journal. That prefix holds
// what had been followed, acknowledged or read when the read began.
func (s *shard) check(t *rapid.T, failed bool) {
	s.reads = slices.DeleteFunc(s.reads, func(r *pendingRead) bool {
		select {
		case <-r.done:
		default:
			return false
		}
		if r.err != nil {
			require.ErrorIs(t, r.err, errRefused)
			return true
		}
		for prefix := r.prefix; prefix <= len(s.journal); prefix++ {
			if s.explains(r, prefix, failed) {
				s.seen[r.key] = max(s.seen[r.key], prefix)
				return true
			}
		}
		t.Fatalf("read %+v, with %v acknowledged of %v", r, s.acknowledged, s.journal)
		return true
	})
}

// explains reports whether a read has shown a prefix. Only where changes keep parts may own writes lie past that,
// and the row be missing after a failure.
func (s *shard) explains(r *pendingRead, prefix int, failed bool) bool {
	for n := r.acknowledged; n <= len(s.acknowledged); n++ {
		var row []byte
		for offset, record := range s.journal {
			switch {
			case record.key != r.key, offset >= prefix && !slices.Contains(s.acknowledged[:n], offset):
			case offset >= prefix && !s.keeps:
				return false
			default:
				row = s.apply(row, record.value)
			}
		}
		if row != nil && s.keeps && failed && r.value != absent {
			if got := keepDigits(row, true, fmt.Appendf(nil, "%03d", r.value)); number(got) == number(row) {
				return true
			}
		}
		if row == nil && r.value == absent || row != nil && r.value == number(row) {
			return true
		}
	}
	return false
}
