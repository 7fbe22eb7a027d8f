package sim

import (
	"fmt"
	"maps"
	"runtime/debug"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/writebehind/writebehind/internal/testkit/history"
)

// Totals counts what seeds have done and found. It is safe for concurrent use.
type Totals struct {
	mu            sync.Mutex
	Seeds, Failed int
	// Work counts the operations by kind and outcome, the changes to rows, and the dead letters by state.
	Work map[string]int
	// Faults counts each kind of fault, and Broken the seeds that broke each rule.
	Faults, Broken map[string]int
}

// Run runs seeds side by side, as subtests.
func Run(t *testing.T, seeds ...uint64) *Totals {
	totals := &Totals{Work: map[string]int{}, Faults: map[string]int{}, Broken: map[string]int{}}
	defer debug.SetGCPercent(debug.SetGCPercent(400)) // a seed leaves much garbage, and little else
	t.Run("seed", func(t *testing.T) {
		for _, seed := range seeds {
			t.Run(fmt.Sprint(seed), func(t *testing.T) {
				t.Parallel()
				runSeed(t, seed, totals)
			})
		}
	})
	return totals
}

// Seeds returns count seeds, from first on.
func Seeds(first uint64, count int) []uint64 {
	seeds := make([]uint64, count)
	for i := range seeds {
		seeds[i] = first + uint64(i)
	}
	return seeds
}

// PackageSeeds is Seeds for a package whose coverage under -short rests on them. A full run takes
// half, since the race detector makes them slow, and `make simulate` follows it.
func PackageSeeds(first uint64, count int) []uint64 {
	if !testing.Short() {
		count /= 2
	}
	return Seeds(first, count)
}

func runSeed(t *testing.T, seed uint64, totals *Totals) {
	// No timeout inside the bubble can end a run whose time stands still.
	watchdog := time.AfterFunc(3*time.Minute, func() {
		debug.SetTraceback("all")
		panic(fmt.Sprintf("seed %d: virtual time stands still; a goroutine spins, or waits for a mutex that is held across a wait", seed))
	})
	defer watchdog.Stop()
	var w *world
	synctest.Test(t, func(t *testing.T) { w = simulate(t, seed) })
	violations := w.notes.evidence.Check()
	failed := len(violations)+len(w.notes.problems) > 0
	if totals.add(w.notes, violations, failed) <= mostReports && failed {
		t.Error(w.report(seed, violations))
	} else if failed {
		t.Errorf("%d violations and %d other problems; %s", len(violations), len(w.notes.problems), command(seed))
	}
}

// mostReports is how many failed seeds are told in full.
const mostReports = 3

// add returns how many seeds have failed so far.
func (t *Totals) add(n *notes, violations []history.Violation, failed bool) int {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.Seeds++
	if failed {
		t.Failed++
	}
	for _, op := range n.evidence.Ops {
		t.Work[string(op.Kind)+" "+string(op.Outcome)]++
	}
	for _, l := range n.evidence.Letters {
		t.Work["dead letter "+l.State]++
	}
	t.Work["row change"] += len(n.evidence.Changes[len(n.evidence.Changes)-1])
	for name, count := range n.cache {
		t.Work[name] += count
	}
	for name, count := range n.counts {
		t.Faults[name] += count
	}
	broken := map[string]bool{}
	for _, v := range violations {
		broken[string(v.Rule)] = true
	}
	if len(n.problems) > 0 {
		broken["recovery"] = true
	}
	for rule := range broken {
		t.Broken[rule]++
	}
	return t.Failed
}

// BrokenRules begins the line that counts the seeds which broke each rule.
const BrokenRules = "broken rules: "

func (t *Totals) String() string {
	t.mu.Lock()
	defer t.mu.Unlock()
	return fmt.Sprintf("%d seeds, %d failed\nwork: %s\nfaults: %s\n%s%s", t.Seeds, t.Failed, list(t.Work), list(t.Faults), BrokenRules, list(t.Broken))
}

func list(counts map[string]int) string {
	var items []string
	for _, name := range slices.Sorted(maps.Keys(counts)) {
		items = append(items, fmt.Sprintf("%s=%d", name, counts[name]))
	}
	if items == nil {
		return "none"
	}
	return strings.Join(items, ", ")
}

func command(seed uint64) string {
	if Full {
		return fmt.Sprintf("to run it again: make simulate SEED=%d REPEAT=20", seed)
	}
	return fmt.Sprintf("to run it again: make simulate SEED=%d REPEAT=20 TAGS=", seed)
}

// report tells all that is known of a failed seed.
func (w *world) report(seed uint64, violations []history.Violation) string {
	const mostViolations, mostLogLines = 5, 40
	lines := slices.Concat([]string{command(seed), w.plan.String() + "faults:"}, w.notes.faults, w.notes.problems)
	for _, v := range violations[:min(len(violations), mostViolations)] {
		lines = append(lines, v.String())
	}
	if len(violations) > 0 {
		lines = append(lines, w.notes.evidence.Story(violations[0].Key, 0))
	}
	log := strings.Split(w.rig.Log.String(), "\n")
	return strings.Join(slices.Concat(lines, []string{"the end of the log:"}, log[max(0, len(log)-mostLogLines):]), "\n")
}
