package sim

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

var (
	seedsFlag  = flag.String("seeds", "6", "a count of seeds from 1 on, or a range such as 500-600")
	repeatFlag = flag.Int("repeat", 1, "how often to run each seed")
)

func parseSeeds(text string) ([]uint64, error) {
	from, to, isRange := strings.Cut(text, "-")
	if !isRange {
		from, to = "1", text
	}
	first, badFirst := strconv.ParseUint(from, 10, 63)
	last, badLast := strconv.ParseUint(to, 10, 63)
	if badFirst != nil || badLast != nil || last < first || last-first >= 1e6 {
		return nil, fmt.Errorf("the seeds %q are neither a count such as 2000 nor a range such as 500-600, of at most a million", text)
	}
	return Seeds(first, int(last-first+1)), nil
}

func TestSeeds(t *testing.T) {
	seeds, err := parseSeeds(*seedsFlag)
	require.NoError(t, err)
	require.Positive(t, *repeatFlag, "repeat")
	totals := Run(t, slices.Repeat(seeds, *repeatFlag)...)
	fmt.Println(totals)
	if len(seeds) < 200 {
		return
	}
	// So many seeds must not be clean only because something never happened.
	for _, f := range allFaults() {
		assert.Positive(t, totals.Faults[f.name], "the fault %s never came", f.name)
	}
	for _, work := range []string{
		"write acknowledged", "write refused", "write unknown", "read acknowledged", "strong read acknowledged", "last read acknowledged",
		"table read acknowledged", "wait applied", "wait rejected", "wait flushed",
		"dead letter open", "dead letter redriven", "dead letter discarded", "dead letter superseded", cacheFetches, cacheRefreshes,
	} {
		assert.Positive(t, totals.Work[work], "too little work: no %s", work)
	}
	assert.Greater(t, 2*totals.Work[starvedDemoted], totals.Work[starvedDirty], "in starved caches, most dirty keys must be demoted")
}

func TestParseSeeds(t *testing.T) {
	for text, want := range map[string][]uint64{"3": {1, 2, 3}, "7-7": {7}, "8-9": {8, 9}, "": nil, "0": nil, "9-8": nil, "1 2": nil, "-4": nil, "1e9": nil} {
		seeds, err := parseSeeds(text)
		require.Equal(t, want, seeds, text)
		require.Equal(t, want == nil, err != nil, text)
	}
}

func TestASeedFixesItsSettings(t *testing.T) {
	settings := func(seed uint64) string { return newPlan(rand.New(rand.NewPCG(seed, 0))).String() }
	first := settings(1)
	require.Equal(t, first, settings(1))
	require.NotEqual(t, first, settings(2))
}
