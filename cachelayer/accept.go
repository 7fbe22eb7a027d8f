package cachelayer

// admitLoad judges a load that has read its row at a checkpoint, against all that has happened since
// it began. If the row can be used, it makes room for it.
func (c *core) admitLoad(p *partition, l *load, at Checkpoint, row []byte) bool {
	// Only Advance changes the generation: loads can end out of order.
	if at.Generation != p.checkpoint.Generation || at.Offset < l.need {
		l.again, l.lagging = true, at.Generation != p.checkpoint.Generation || at.Offset < l.began
		return false
	}
	c.unpin(p, at)
	if p.dirty[l.key.Text] != nil || l.offsets != nil {
		c.makeRoom(p, entryBytes+int64(len(l.key.Text))+c.valueCost(row), idleEntry)
	}
	if l.refresh {
		c.refreshes.Add(1)
	}
	l.again = !c.current(p, c.now())
	return true
}

// acceptRow puts a row, read at the checkpoint asOf, beneath its key's later changes.
func (c *core) acceptRow(p *partition, l *load, row *cleanEntry, asOf int64) {
	key, left := l.key.Text, int32(0)
	if e := p.dirty[key]; e != nil {
		left = e.credit.Add(-1)
		c.trim(p, key, e, asOf) // the row holds these changes, and they must not count twice
	} else if old := c.findClean(p, []byte(key)); old != nil {
		old.dead, left = true, old.credit.Load()
	}
	e := p.dirty[key]
	if e == nil {
		row.asOf, row.epoch, row.expires = asOf, p.epoch, c.now()+c.config.TTL
		row.refreshAt = row.expires
		if c.config.ParseKey != nil {
			row.refreshAt -= c.config.TTL / 4
		}
		if l.awaited {
			left = fullCredit
		}
		row.credit.Store(max(left, 0))
		l.clean, p.filled = row, true
		l.outcome = outcome{value: &row.value, pending: -1, restsOn: anyOffset}
		return
	}
	e.credit.Store(max(left, 0))
	switch {
	case e.overlay != nil:
		e.overlay.row, e.overlay.asOf = &row.value, asOf
		c.setOverlayView(len(key), e, nil)
	case e.tail != nil:
		c.setView(e, nil)
		c.setView(e, &row.value)
		e.tail.asOf = asOf
	}
	c.acceptEntry(p, l, e)
}

// acceptEntry ends a load that has made its key's entry complete.
func (c *core) acceptEntry(p *partition, l *load, e *dirtyEntry) {
	e.partial, e.keptUntil = false, 0
	if !l.awaited {
		return
	}
	e.credit.renew()
	if e.overlay == nil {
		l.outcome = c.evaluate(p, l.key.Text, e)
		return
	}
	v, whole := c.overlayValue(l.key.Text, e)
	l.outcome, l.again = outcome{value: v, pending: e.last, restsOn: e.first()}, l.again || !whole
}

// afterLoad deals with an entry that was kept for a load, once that has ended.
func (c *core) afterLoad(p *partition, l *load) {
	key := l.key.Text
	e := p.dirty[key]
	switch {
	case e == nil:
	case (l.lagging || l.err != nil) && e.keptUntil != 0:
		p.revisit = true // to try again at once would be to spin
	case !c.keep(p, key, e):
		c.release(p, key, e)
	}
}

// evaluate returns the value of a dirty entry that has a view, folding in what the follower has
// reached, or as much of that as folds.
func (c *core) evaluate(p *partition, key string, e *dirtyEntry) outcome {
	t := e.tail
	if t == nil {
		return outcome{value: e.view, pending: e.last, restsOn: e.last}
	}
	reached, _ := t.search(p.followed)
	row, n, err := c.fold(key, e.view.raw, t.changes[t.folded:max(reached, t.folded)])
	if n > 0 {
		c.setView(e, &value{raw: row})
		t.folded += n
	}
	if err != nil {
		return outcome{value: e.view, pending: t.changes[t.folded].Offset, restsOn: e.first(), unfolded: err}
	}
	return outcome{value: e.view, pending: e.last, restsOn: e.first()}
}

// fold applies changes to a row, up to the first on which Fold fails. It returns how many it has applied.
func (c *core) fold(key string, row []byte, changes []Change) (_ []byte, n int, _ error) {
	for step := len(changes); n < len(changes); {
		step = min(step, len(changes)-n)
		next, err := c.config.Fold(key, row, changes[n:][:step])
		switch {
		case err == nil:
			row, n = next, n+step
		case step == 1:
			return row, n, err
		default:
			step /= 2
		}
	}
	return row, n, nil
}
