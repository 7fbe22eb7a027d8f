package sinkworker

import (
	"context"
	"time"

	"github.com/writebehind/writebehind/internal/model"
	"github.com/writebehind/writebehind/sinkworker/internal/plan"
)

// unknownCommit is a transaction that may have committed.
type unknownCommit struct {
	checkpoint model.Checkpoint // after it
	letters    []model.Letter
}

// load reads where the partition stands, and so learns whether an unknown commit took effect.
func (c *committer) load(ctx context.Context, partition int32) error {
	db, defined := c.services.db, c.session.stored
	limited, cancel := context.WithTimeout(ctx, queryTimeout)
	defer cancel()
	stored, err := db.Checkpoint(limited, defined.Name, partition)
	if err != nil {
		return err
	}
	if stored.Generation != defined.Checkpoints[partition].Generation { // a redefinition changes it too
		latest, err := db.Stream(limited, defined.Name)
		if err != nil {
			return err
		}
		if !latest.Same(defined) {
			return errRedefined
		}
	}
	if err := c.loadOpenKeys(ctx, partition); err != nil {
		return err
	}
	c.settle(stored)
	c.redrivenAt = c.settledAt
	if u := c.health.unknown; u != nil && u.checkpoint.Offset == stored.Offset && u.checkpoint.Generation == stored.Generation {
		c.announce(u.letters)
	}
	c.health.unknown = nil
	return nil
}

func (c *committer) loadOpenKeys(ctx context.Context, partition int32) error {
	ctx, cancel := context.WithTimeout(ctx, c.services.config.TransactionTimeout)
	defer cancel()
	hashes, err := c.services.db.OpenKeyHashes(ctx, c.stream.config.Name, partition, plan.HashMask)
	if err != nil {
		return err
	}
	c.open = plan.OpenKeys{}
	for _, hash := range hashes {
		c.open.Add(hash)
	}
	return nil
}

// settle takes a checkpoint that the database is known to have.
func (c *committer) settle(at model.Checkpoint) {
	c.checkpoint, c.settledAt = at, time.Now()
	c.services.groups.of(c.session.stored).note(c.session.stored.Topic, at)
}

// compare takes a checkpoint that was read after settledAt. It returns errRestart if someone else has moved it.
func (c *committer) compare(stored model.Checkpoint) error {
	own := &c.checkpoint
	own.ExcusedBelow = stored.ExcusedBelow
	if stored.Offset == own.Offset && stored.Generation == own.Generation {
		return nil
	}
	if stored.Offset < own.Offset && stored.Generation == own.Generation {
		c.stream.logger.Warn("the database has gone back in time; refilling it from the journal", "partition", own.Partition, "from", own.Offset, "to", stored.Offset)
	}
	return errRestart
}
