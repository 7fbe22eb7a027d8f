package progress_test

import (
	"testing"

	"github.com/writebehind/writebehind/internal/testkit/sim"
)

// Much of this package runs only in a whole store, with a journal and a sink behind it.
func TestSimulatedSeeds(t *testing.T) { sim.Run(t, sim.PackageSeeds(341, 4)...) }
