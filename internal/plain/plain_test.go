package plain

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

func TestLineLeavesNothingForATerminalToObey(t *testing.T) {
	require.Equal(t, `a\x1b[2J\n\x00\xff\u202e "żół"`, Line("a\x1b[2J\n\x00\xff\u202e \"żół\"", 100))
	require.Equal(t, "żż…", Line("żżż", 3))
	require.Equal(t, `"`+strings.Repeat("x", 80)+`"…`, Quote([]byte(strings.Repeat("x", 81))))
}
