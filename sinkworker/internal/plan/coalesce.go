package plan

import (
	"slices"

	"github.com/writebehind/writebehind/internal/row"
)

// coalesce plans the records from lo up to hi, or fewer if they would take too much memory, and
// returns where it stopped.
func (p *Planner) coalesce(lo, hi int) int {
	if p.m.Append {
		return p.appendAll(lo, hi)
	}
	// Where a delete can change the rows of other keys, it must keep its place among their writes.
	deletesCascade := p.w.Opaque()
	for i := lo; i < hi && p.m.Cascades && !deletesCascade; i++ {
		deletesCascade = p.w.Deletes(i)
	}
	inOrder := p.m.NoCoalescing || deletesCascade || p.in.OneByOne
	if inOrder || p.m.IsMerge() || p.m.IsVersioned() {
		hi = p.forward(lo, hi, inOrder)
	} else {
		for stop := p.backward(lo, hi); stop > lo; stop = p.backward(lo, hi) {
			// A batch must begin at lo, so try as many records from there as fitted at the end.
			hi = lo + min(hi-stop, (hi-lo+1)/2)
			p.reset()
		}
	}
	p.arrange(inOrder, deletesCascade)
	return hi
}

// row returns cells for one record. A full block is left to the rows that point into it.
func (p *Planner) row() []row.Cell {
	if cells := p.spare; cells != nil {
		p.spare = nil
		return cells
	}
	n, width := len(p.cells), p.m.Width()
	if n+width > cap(p.cells) {
		rows := len(p.w.Keys())
		if p.m.Append {
			rows = p.in.Hi - p.in.Lo
		}
		p.cells, n = make([]row.Cell, 0, max(cap(p.cells)/width*5/4, rows+64)*width), 0
	}
	p.cells = p.cells[:n+width]
	return p.cells[n : n+width : n+width]
}

// rejectIfKnownBad rejects a record whose key is bad, or that the database or an operator has refused.
func (p *Planner) rejectIfKnownBad(record int) bool {
	reason, bad := p.knownBad(record)
	if bad {
		p.reject(record, reason)
	}
	return bad
}

func (p *Planner) knownBad(record int) (reason string, bad bool) {
	if p.in.From.Reject != nil && !p.in.Redrive && *p.in.From.Reject == p.w.Entry(record).Offset {
		reason = "an operator gave this record up with `writebehind dlq reject`"
		cause, known := p.w.KnownBad(record)
		if !known {
			cause = p.in.From.HeldBy(*p.in.From.Reject)
		}
		if cause != "" {
			reason += ": " + cause
		}
		return reason, true
	}
	return p.w.KnownBad(record)
}

// parse returns a record's row, or rejects the record and returns nil.
func (p *Planner) parse(record int) []row.Cell {
	cells := p.row()
	if p.w.Entry(record).Folded {
		p.m.Unpack(p.w.Value(record), cells)
		return cells
	}
	// The record's own key is the canonical one, and lies beside its value; the window's is a cache miss.
	key := row.Key{Text: p.w.RawKey(record)}
	if p.m.Foreign || len(p.m.Key) > 1 {
		key = p.w.Key(record).Key
	}
	if err := p.m.Parse(&key, p.w.Value(record), cells); err != nil {
		p.reject(record, err.Error())
		p.spare = cells
		return nil
	}
	if p.in.Omit != nil {
		p.m.Omit(cells, p.in.Omit[record])
	}
	return cells
}

func (p *Planner) stepOf(record int, cells []row.Cell) row.Step {
	return row.Step{Row: cells, Delete: cells == nil, Partial: p.w.Entry(record).Partial}
}

// add appends a step; a nil row is a delete. It returns the step's place plus one.
func (p *Planner) add(record int, cells []row.Cell) int {
	s := step{Step: p.stepOf(record, cells), record: record, slot: p.w.Entry(record).Slot}
	if s.Delete {
		s.Row = p.row()
		clear(s.Row)
	}
	p.steps = append(p.steps, s)
	return len(p.steps)
}

// backward plans a plain state stream, parsing only what survives. A key needs its last record,
// the last delete before that (so that the row is new), and any record in between that gives a
// column which the later ones leave as it is.
//
// It returns the first record that it has planned. That is above lo if the dead letters grew too large.
func (p *Planner) backward(lo, hi int) int {
	for i := hi - 1; i >= lo; i-- {
		if p.lettersFull() {
			return i + 1
		}
		if p.leavesAlone(i) {
			continue
		}
		k := p.key(p.w.Entry(i).Slot)
		switch deletes := p.w.Deletes(i); {
		case p.w.Entry(i).Skip || p.rejectIfKnownBad(i) || k.closed:
		case deletes:
			k.closed = true
			p.add(i, nil)
		case !k.seen || len(k.lacking) > 0:
			cells := p.parse(i)
			if cells == nil {
				continue
			}
			if lacking := p.m.Lacking(p.stepOf(i, cells), k.lacking); !k.seen || len(lacking) < len(k.lacking) {
				k.seen, k.lacking = true, lacking
				p.add(i, cells)
			} else {
				p.spare = cells
			}
		}
	}
	slices.Reverse(p.steps)
	return lo
}

// forward plans the streams in which every record counts.
func (p *Planner) forward(lo, hi int, inOrder bool) int {
	for i := lo; i < hi; i++ {
		if len(p.steps)*p.m.Width() >= MaxCells || p.lettersFull() {
			return i
		}
		if p.w.Entry(i).Skip || p.leavesAlone(i) || p.rejectIfKnownBad(i) {
			continue
		}
		k := p.key(p.w.Entry(i).Slot)
		if p.w.Deletes(i) {
			if !inOrder {
				p.dropSteps(k.put, k.del)
			}
			k.put, k.del, k.version = 0, p.add(i, nil), row.Version{}
			continue
		}
		if p.w.Entry(i).Restarts {
			k.version = row.Version{}
		}
		cells := p.parse(i)
		switch {
		case cells == nil:
		case p.m.IsVersioned() && !p.applies(i, k, cells):
			p.spare = cells
		case k.put > 0 && !inOrder && p.absorbs(&p.steps[k.put-1], p.stepOf(i, cells)):
			p.steps[k.put-1].record = i
		default:
			k.put = p.add(i, cells)
		}
	}
	return hi
}

// dropSteps takes out steps that a delete has made pointless.
func (p *Planner) dropSteps(places ...int) {
	for _, place := range places {
		if place > 0 {
			if s := &p.steps[place-1]; !s.Delete && p.m.IsVersioned() {
				p.m.ProbeRow(s.Row, &p.probe)
			}
			p.steps[place-1].Row = nil
		}
	}
}

// absorbs makes an earlier step stand for a later record too, if one step can.
func (p *Planner) absorbs(earlier *step, later row.Step) bool {
	cells := later.Row
	if p.m.IsMerge() {
		folded := p.m.Fold(earlier.Row, cells, &p.probe)
		if folded {
			p.spare = cells
		}
		return folded
	}
	if lacking := p.m.Lacking(later, nil); len(lacking) > 0 && len(p.m.Lacking(earlier.Step, lacking)) < len(lacking) {
		return false
	}
	p.m.ProbeRow(earlier.Row, &p.probe) // its version has decided over other records, which is right only if it is valid
	earlier.Step, p.spare = later, earlier.Row
	return true
}

// applies reports whether a record of a versioned stream is to be written.
func (p *Planner) applies(record int, k *keyPlan, cells []row.Cell) bool {
	d := p.m.Decide(k.version, cells, p.w.Entry(record).UnixMilli)
	if d.Conflict {
		p.conflicts = Conflicts{Count: p.conflicts.Count + 1, Key: p.w.Key(record).Text, Reason: d.Reason}
	}
	if d.Outcome == row.Rejected {
		p.reject(record, d.Reason)
	}
	k.version = d.Next
	return d.Outcome == row.Applies
}
