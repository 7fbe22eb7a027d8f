package main

import (
	"strconv"
	"time"

	"github.com/writebehind/writebehind/topics"
)

// shape is a kind of table, with the stream that feeds it.
type shape struct {
	columns string
	stream  topics.Stream
	// encode appends a write as JSON, and readBack is the SQL that spells a row the same way.
	encode   func(to []byte, s score) []byte
	readBack string
}

func rowShape() shape {
	return shape{
		columns: "id bigint primary key, name text, points bigint, seen_at timestamptz",
		encode:  encodeRow,
		readBack: `format('{"id":%s,"name":"%s","points":%s,"seen_at":"%s"}', id, name, points,
			to_char(seen_at at time zone 'UTC', 'YYYY-MM-DD"T"HH24:MI:SS"Z"'))`,
	}
}

func counterShape() shape {
	s := rowShape()
	s.stream.Merge = map[string]topics.MergeRule{"points": topics.Add, "seen_at": topics.Max}
	return s
}

func documentShape() shape {
	return shape{
		columns: "id bigint primary key, doc jsonb", stream: topics.Stream{Document: "doc"},
		encode: encodeDocument, readBack: "replace(doc::text, ' ', '')",
	}
}

func (s shape) isDocument() bool { return s.stream.Document != "" }

func encodeRow(to []byte, s score) []byte { return appendTail(appendHead(to, s), s) }

// encodeDocument writes about 1 KB, with its fields in the order in which jsonb prints them.
func encodeDocument(to []byte, s score) []byte {
	const items = 18
	to = append(appendHead(to, s), `,"items":[`...)
	for i := 1; i <= items; i++ {
		to = strconv.AppendInt(append(to, `{"n":`...), int64(i), 10)
		to = append(append(append(to, `,"sku":"`...), noise(int(s.SeenAt.Unix()), i)...), `"},`...)
	}
	to[len(to)-1] = ']'
	return appendTail(to, s)
}

func appendHead(to []byte, s score) []byte {
	to = strconv.AppendInt(append(to, `{"id":`...), s.ID, 10)
	return append(append(append(to, `,"name":"`...), s.Name...), '"')
}

func appendTail(to []byte, s score) []byte {
	to = strconv.AppendInt(append(to, `,"points":`...), s.Points, 10)
	return append(s.SeenAt.AppendFormat(append(to, `,"seen_at":"`...), time.RFC3339), `"}`...)
}
