package topics

import (
	"crypto/tls"
	"fmt"
	"log/slog"
	"net/url"
	"time"
)

// Format is how the producers of a foreign topic write its keys or its values.
type Format string

// The formats.
const (
	// FormatText is for keys: the text of the key column, taken literally.
	FormatText Format = "text"
	// FormatJSON is a JSON object for values. For keys it is a scalar, an array, or an object by
	// field name, in Kafka Connect's envelope or not.
	FormatJSON Format = "json"
	// FormatInt32 is for keys: four bytes, as Java's IntegerSerializer writes them.
	FormatInt32 Format = "int32"
	// FormatInt64 is for keys: eight bytes, as Java's LongSerializer writes them.
	FormatInt64 Format = "int64"
	// FormatValue is for keys: the key's fields are in the value.
	FormatValue Format = "value"
	// FormatConnect is for values: Kafka Connect's JSON envelope of schema and payload.
	FormatConnect Format = "connect"
	// FormatRegistry is Avro, Protobuf or JSON Schema, as the [Registry] says.
	FormatRegistry Format = "registry"
)

// ChangeFormat names a kind of change event.
type ChangeFormat string

// Debezium is the change event of Debezium's source connectors.
const Debezium ChangeFormat = "debezium"

// Reading says how a column's values are spelled, where the spelling alone cannot tell.
type Reading string

// The readings. Those with a unit take a number, or a string that holds one.
const (
	// For dates and timestamps: time since 1970 in UTC.
	ReadEpochSeconds Reading = "epoch_s"
	ReadEpochMillis  Reading = "epoch_ms"
	ReadEpochMicros  Reading = "epoch_us"
	ReadEpochNanos   Reading = "epoch_ns"
	ReadEpochDays    Reading = "epoch_days"

	// For dates and timestamps: which part leads in a date such as 03/04/2026.
	ReadDayFirst   Reading = "day_first"
	ReadMonthFirst Reading = "month_first"

	// For intervals, and for times of day, which count from midnight.
	ReadSeconds Reading = "seconds"
	ReadMillis  Reading = "milliseconds"
	ReadMicros  Reading = "microseconds"
	ReadNanos   Reading = "nanoseconds"

	// For bytea.
	ReadHex    Reading = "hex"
	ReadBase64 Reading = "base64"

	// For json and jsonb: a string holds the JSON.
	ReadJSONText Reading = "json_text"
)

var readings = []Reading{
	ReadEpochSeconds, ReadEpochMillis, ReadEpochMicros, ReadEpochNanos, ReadEpochDays, ReadDayFirst, ReadMonthFirst,
	ReadSeconds, ReadMillis, ReadMicros, ReadNanos, ReadHex, ReadBase64, ReadJSONText,
}

// Start is where a stream starts in a foreign topic: [StartBeginning], [StartEnd], or a time from
// [StartAt]. An RFC 3339 time or a date, which means its midnight in UTC, is valid too.
type Start string

// The two ends of a topic.
const (
	StartBeginning Start = "beginning"
	StartEnd       Start = "end"
)

// StartAt starts a stream at the first records whose timestamps are t or later.
func StartAt(t time.Time) Start { return Start(t.Format(time.RFC3339Nano)) }

// Registry says how to reach a schema registry with Confluent's API. It prints and logs without
// its password.
type Registry struct {
	// URL is the registry's address, such as https://registry.example:8081.
	URL string
	// Username and Password log in with HTTP basic authentication, unless they are empty.
	Username string
	Password string `json:"-"`
	// TLS configures an https URL. Default: the system's authorities.
	TLS *tls.Config `json:"-"`
}

// String leaves the password out.
func (r Registry) String() string {
	address := "(not a URL)"
	if u, err := url.Parse(r.URL); err == nil && u.Opaque == "" {
		address = u.Redacted()
	}
	return fmt.Sprintf("{%s %s}", address, r.Username)
}

// GoString leaves the password out.
func (r Registry) GoString() string { return "topics.Registry" + r.String() }

// LogValue leaves the password out.
func (r Registry) LogValue() slog.Value { return slog.StringValue(r.String()) }
