package ingest

import (
	"fmt"
	"strconv"
	"strings"

	"github.com/writebehind/writebehind/internal/plain"
)

// Receipt is the place of one write in the journal. As text it is short enough for a header or a
// cookie, so that another instance can read [After] it or [Store.Wait] for it.
type Receipt struct {
	Stream    string
	Partition int32
	Offset    int64
}

// String returns the text form, such as "scores:3:1042". That of the zero Receipt is empty.
func (r Receipt) String() string {
	if r == (Receipt{}) {
		return ""
	}
	return fmt.Sprintf("%s:%d:%d", r.Stream, r.Partition, r.Offset)
}

// ParseReceipt reads the text form.
func ParseReceipt(text string) (Receipt, error) {
	if text == "" {
		return Receipt{}, nil
	}
	if parts := strings.SplitN(text, ":", 3); len(parts) == 3 && parts[0] != "" {
		partition, badPartition := strconv.ParseUint(parts[1], 10, 31)
		offset, badOffset := strconv.ParseUint(parts[2], 10, 62)
		if badPartition == nil && badOffset == nil {
			return Receipt{Stream: parts[0], Partition: int32(partition), Offset: int64(offset)}, nil
		}
	}
	return Receipt{}, fmt.Errorf("writebehind: %w receipt %s: it must look like scores:3:1042", ErrInvalid, plain.Quote([]byte(text)))
}

// MarshalText implements encoding.TextMarshaler.
func (r Receipt) MarshalText() ([]byte, error) { return []byte(r.String()), nil }

// UnmarshalText implements encoding.TextUnmarshaler.
func (r *Receipt) UnmarshalText(text []byte) (err error) {
	*r, err = ParseReceipt(string(text))
	return err
}
