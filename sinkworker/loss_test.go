package sinkworker

import (
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/writebehind/writebehind/internal/journal"
	"github.com/writebehind/writebehind/internal/model"
	"github.com/writebehind/writebehind/internal/row"
)

func TestAnAcceptedGapHidesNoLaterOneInItsChunk(t *testing.T) {
	c := &consumer{
		stream: &stream{status: newStatus()}, mapping: &row.Mapping{Definition: model.Definition{Append: true}},
		health: new(health), committer: &committer{checkpoint: model.Checkpoint{GapsBelow: 10}},
	}
	require.NoError(t, c.checkGap(&journal.Chunk{Gap: true, GapEnd: 10}, 5))
	require.ErrorContains(t, c.checkGap(&journal.Chunk{Gap: true, GapEnd: 11}, 5), "removed changes after offset 10")
}
