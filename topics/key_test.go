package topics

import (
	"bytes"
	"testing"

	"github.com/stretchr/testify/require"
	"github.com/twmb/franz-go/pkg/kgo"
)

func format(types ...KeyType) KeyFormat { return KeyFormat{Types: types, Partitions: 12} }

// These vectors are the record format. None may ever change.
func TestCanonicalSpellings(t *testing.T) {
	for _, c := range []struct {
		format    KeyFormat
		canonical string
		others    []string
	}{
		{format(KeyText), " Ada ", nil},
		{format(KeyChar), " ada", []string{" ada  "}},
		{format(KeyInteger), "42", []string{"042", "+42", " 42\n"}},
		{format(KeyInteger), "-7", []string{"-007"}},
		{format(KeyInteger), "0", []string{"-0", "000"}},
		{format(KeyInteger), "123456789012345678901234567890", nil},
		{format(KeyUUID), "0b9f3c1e-7a52-4d08-9c41-5e2f6a8d7b10", []string{"0B9F3C1E7A524D089C415E2F6A8D7B10", "{0b9f3c1e-7a52-4d08-9c41-5e2f6a8d7b10}"}},
		{format(KeyBoolean), "true", []string{"t", "TRUE", "1"}},
		{format(KeyBytes), `\x00ff`, []string{`\x00FF`, "AP8="}},
		{format(KeyDate), "2026-03-01", []string{"2026-03-01T23:00:00-08:00"}},
		{format(KeyTimestamp), "2026-03-01T12:00:00", []string{"2026-03-01 12:00:00.000", "2026-03-01T12:00:00Z"}},
		{format(KeyTimestampTZ), "2026-03-01T06:30:00.5Z", []string{"2026-03-01 12:00:00.500+05:30"}},
		{format(KeyText, KeyInteger), `["eu",42]`, []string{`[ "eu" , 42 ]`, `["\u0065u","042"]`}},
		{format(KeyText, KeyText, KeyBoolean), `["<é/\"\\\n\u001f>","7",false]`, []string{`["\u003c\u00e9\/\"\\\u000a\u001F>",7,"no"]`}},
		{format(KeyText, KeyText), `["",""]`, nil},
	} {
		for _, spelling := range append(c.others, c.canonical) {
			got, err := c.format.Canonical([]byte(spelling))
			require.NoError(t, err, spelling)
			require.Equal(t, c.canonical, string(got))
		}
	}
}

func TestBadKeysSayWhy(t *testing.T) {
	pair := format(KeyText, KeyInteger)
	for _, c := range []struct {
		format    KeyFormat
		key, word string
	}{
		{format(KeyText), "", "empty"}, {format(KeyChar), "  ", "empty"}, {format(KeyText), "a\x00", "NUL"}, {format(KeyText), "\xff", "UTF-8"},
		{format(KeyInteger), "4.2", "integer"}, {format(KeyInteger), "-", "integer"}, {format(KeyInteger), "-+1", "integer"},
		{format(KeyUUID), "x0b9f3c1e-7a52-4d08-9c41-5e2f6a8d7b10x", "uuid"}, {format(KeyTimestampTZ), "2026-03-01 12:00:00", "timestamptz"},
		{format(KeyOther), "1.5", "no canonical spelling"},
		{pair, "eu", "JSON array of 2"}, {pair, `["eu"]`, "JSON array of 2"}, {pair, `["eu",1,2]`, "JSON array of 2"}, {pair, `["eu",1] x`, "JSON array of 2"},
		{pair, `[null,1]`, "part 1"}, {pair, `["eu","x"]`, "part 2"}, {pair, `["\u0000",1]`, "NUL"},
	} {
		_, err := c.format.Canonical([]byte(c.key))
		require.ErrorContains(t, err, c.word, c.key)
	}
}

func TestPartitionByHashesThePartOnItsOwn(t *testing.T) {
	f := format(KeyText, KeyInteger, KeyInteger)
	f.Partitions, f.By = 1000, []int{0}
	alone := KeyFormat{Types: []KeyType{KeyText}, Partitions: 1000}
	require.Equal(t, alone.Partition([]byte(`e"u`)), f.Partition([]byte(`["e\"u",1,2]`)))
	f.By = []int{2, 0}
	require.Equal(t, alone.Partition([]byte(`[2,"eu"]`)), f.Partition([]byte(`["eu",1,2]`)))
}

// FuzzKey checks that no key panics, that a canonical key is its own spelling, and that it lies
// where franz-go's copy of the Java partitioner puts it.
func FuzzKey(f *testing.F) {
	types := []KeyType{KeyText, KeyChar, KeyInteger, KeyUUID, KeyBoolean, KeyBytes, KeyDate, KeyTimestamp, KeyTimestampTZ}
	for i, seed := range []string{"ada", "żółw ", "-007", "0B9F3C1E7A524D089C415E2F6A8D7B10", "on", "AP8=", "2026-03-01", "9999-12-31 23:59:59.9999999", "0001-01-01T00:00:00+01"} {
		f.Add([]byte(seed), uint8(i), false)
		f.Add([]byte(`["`+seed+`", 1]`), uint8(i), true)
	}
	java := kgo.StickyKeyPartitioner(nil).ForTopic("t")
	f.Fuzz(func(t *testing.T, key []byte, pick uint8, pair bool) {
		keys := KeyFormat{Types: []KeyType{types[int(pick)%len(types)]}, Partitions: 997}
		if pair {
			keys.Types = append(keys.Types, KeyInteger)
		}
		before := bytes.Clone(key)
		canonical, err := keys.Canonical(key)
		require.True(t, bytes.Equal(before, key))
		if err != nil {
			return
		}
		again, err := keys.Canonical(canonical)
		require.NoError(t, err)
		require.Equal(t, string(canonical), string(again))
		require.EqualValues(t, java.Partition(&kgo.Record{Key: canonical}, 997), keys.Partition(canonical))
	})
}
