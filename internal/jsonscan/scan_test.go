package jsonscan

import (
	"bytes"
	"encoding/json"
	"strings"
	"testing"
	"unicode/utf8"

	"github.com/stretchr/testify/require"
)

// FuzzObject holds the scanner against encoding/json.
func FuzzObject(f *testing.F) {
	for _, seed := range []string{
		`{}`, ` { "a" : 1 , "b" : [1, {"c": null}], "d": "x\n\u00e9\ud83d\ude00" } `, `{"a":-0.5e+10,"b":true,"\u0061b":false}`,
		`{"a":01}`, `{"a":1,}`, `{,}`, `{"a" 1}`, `{"a":1}x`, `{"a":"\x"}`, `{"a":"\ud800"}`, `{"a":[1,]}`, `{"a":tru}`, `{"a":1.}`, `{"a":-}`,
		`[]`, `"x"`, ``, `{"a":"` + "\xff" + `"}`, `{"a":"` + "\t" + `"}`, `{"a":`, `{"a":"\`,
	} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		var want map[string]json.RawMessage
		valid := json.Unmarshal(data, &want) == nil && want != nil && utf8.Valid(data)

		got, s := map[string]json.RawMessage{}, Object(data)
		for s.Next() {
			got[string(s.Name)] = s.Value
			if text, err := Text(s.Value); s.Value[0] == '"' && err == nil {
				var decoded, again string
				require.NoError(t, json.Unmarshal(s.Value, &decoded))
				require.Equal(t, decoded, string(text))
				require.NoError(t, json.Unmarshal(AppendQuote(nil, text), &again))
				require.Equal(t, decoded, again)
			}
		}
		expecting := Object(data)
		for expecting.NextIs(Head("a")) || expecting.Next() {
		}
		require.Equal(t, s.Err(), expecting.Err(), "NextIs changes no verdict")
		if err := s.Err(); err != nil && (strings.Contains(err.Error(), "surrogate") || strings.Contains(err.Error(), "nested")) {
			return // the two places where the scanner is stricter
		}
		require.Equal(t, valid, s.Err() == nil, "%v", s.Err())
		if valid {
			require.Equal(t, want, got)
		}
	})
}

func TestIsPlainLooksAtEveryByte(t *testing.T) {
	for length := 1; length < 20; length++ {
		for at := range length {
			for c := range 256 {
				text := bytes.Repeat([]byte{'a'}, length)
				text[at] = byte(c)
				require.Equal(t, c >= ' ' && c < utf8.RuneSelf && c != '"' && c != '\\', IsPlain(text), "%q", text)
			}
		}
	}
}

func TestNestingIsBounded(t *testing.T) {
	nested := func(depth int) []byte {
		return []byte(`{"a":` + strings.Repeat("[", depth-1) + strings.Repeat("]", depth-1) + `}`)
	}
	require.NoError(t, CheckObject(nested(MaxDepth)))
	require.ErrorContains(t, CheckObject(nested(MaxDepth+1)), "nested")
	require.ErrorContains(t, CheckObject(bytes.Repeat([]byte(`{"a":`), 1_000_000)), "nested")
}

func TestHalfASurrogatePairIsAnError(t *testing.T) {
	for _, text := range []string{`"\ud800"`, `"\ud800x"`, `"\udc00\ud800"`, `"\ud800\u0041"`} {
		_, err := Unquote([]byte(text))
		require.ErrorContains(t, err, "surrogate", text)
	}
}
