package sinkworker

import (
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/writebehind/writebehind/topics"
)

func TestPlansUnderWayShareABoundOnCells(t *testing.T) {
	for name, c := range map[string]struct{ memory, streams, partitions, want int }{
		"six partitions":                    {64 << 20, 1, 6, 65_536},
		"more partitions than transactions": {64 << 20, 1, 96, 49_152},
		"streams count together":            {64 << 20, 3, 2, 65_536},
		"tiny memory still makes batches":   {1 << 20, 1, 6, 16_384},
	} {
		config := Config{MemoryBytes: c.memory, MaxTransactions: 8, Streams: make([]topics.Stream, c.streams)}
		require.Equal(t, c.want, defaultCells(config, c.partitions), name)
	}
}
