package topics

import (
	"bytes"
	"errors"
	"fmt"

	"github.com/writebehind/writebehind/internal/jsonscan"
)

// KeyFormat is how one stream spells its keys and places them in partitions.
//
// A key of one column is that column's text: 42, ada. A key of several is a JSON array without
// spaces, in which integers and booleans are bare and all else is a string: ["eu",42].
type KeyFormat struct {
	// Types has the type of each key column, in the key's order.
	Types []KeyType `json:"types"`
	// By lists the positions in Types that choose the partition. Empty means all.
	By []int `json:"by,omitempty"`
	// Partitions is the count that keys are hashed over.
	Partitions int `json:"partitions"`
}

var errEmptyKey = errors.New("the key is empty")

// Canonical returns the one spelling of key that the journal takes. It may return key itself.
func (f KeyFormat) Canonical(key []byte) ([]byte, error) {
	if len(f.Types) == 1 && len(key) > 0 {
		return f.Join(key)
	}
	parts, err := f.Split(key)
	if err != nil {
		return nil, err
	}
	return f.Join(parts...)
}

// Split returns the text of each key column. The parts may share memory with key.
func (f KeyFormat) Split(key []byte) ([][]byte, error) {
	if len(key) == 0 {
		return nil, errEmptyKey
	}
	if len(f.Types) == 1 {
		return [][]byte{key}, nil
	}
	parts := make([][]byte, 0, len(f.Types))
	s := jsonscan.Array(key)
	for len(parts) <= len(f.Types) && s.Next() {
		if c := s.Value[0]; c == 'n' || c == '[' || c == '{' {
			return nil, fmt.Errorf("part %d of the key must be a string, a number or a boolean", len(parts)+1)
		}
		text, err := jsonscan.Text(s.Value)
		if err != nil {
			return nil, fmt.Errorf("part %d of the key: %w", len(parts)+1, err)
		}
		parts = append(parts, text)
	}
	if s.Err() != nil || len(parts) != len(f.Types) {
		return nil, fmt.Errorf("the key must be a JSON array of %d parts, of the types %v", len(f.Types), f.Types)
	}
	return parts, nil
}

// Join returns the canonical key for the text of each key column. It may return the only part.
func (f KeyFormat) Join(parts ...[]byte) ([]byte, error) {
	if len(parts) != len(f.Types) {
		return nil, fmt.Errorf("the key has %d parts, and the stream's key has %d columns", len(parts), len(f.Types))
	}
	if len(parts) == 1 {
		key, err := f.Types[0].canonical(parts[0])
		if err != nil {
			return nil, fmt.Errorf("the key %w", err)
		}
		if len(key) == 0 {
			return nil, errEmptyKey
		}
		return key, nil
	}
	key := append(make([]byte, 0, 64), '[')
	for i, part := range parts {
		text, err := f.Types[i].canonical(part)
		if err != nil {
			return nil, fmt.Errorf("part %d of the key %w", i+1, err)
		}
		if t := f.Types[i]; t == KeyInteger || t == KeyBoolean {
			key = append(key, text...)
		} else {
			key = jsonscan.AppendQuote(key, text)
		}
		key = append(key, ',')
	}
	key[len(key)-1] = ']'
	return key, nil
}

// Partition returns the partition of a canonical key, as the Java client would choose it. With
// By, it hashes the key that those columns would have on their own.
func (f KeyFormat) Partition(key []byte) int32 {
	if len(f.By) > 0 && len(f.Types) > 1 {
		key = f.partitionKey([]byte(string(key))) // the copy lets other callers keep key on the stack
	}
	return int32(murmur2(key) & 0x7fffffff % uint32(f.Partitions))
}

func (f KeyFormat) partitionKey(key []byte) []byte {
	var elements [][]byte
	for s := jsonscan.Array(key); s.Next(); {
		elements = append(elements, s.Value)
	}
	if len(elements) != len(f.Types) {
		return nil
	}
	if len(f.By) == 1 {
		text, _ := jsonscan.Text(elements[f.By[0]]) // a canonical key has no bad escapes
		return text
	}
	chosen := make([][]byte, len(f.By))
	for i, at := range f.By {
		chosen[i] = elements[at]
	}
	return append(append([]byte{'['}, bytes.Join(chosen, []byte{','})...), ']')
}
