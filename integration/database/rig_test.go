package database

import (
	"fmt"
	"testing"

	"github.com/writebehind/writebehind/internal/testkit/testenv"
)

func TestMain(m *testing.M) { testenv.Main(m) }

const scoresTable = `create table t (id bigint primary key, name text, points bigint constraint positive check (points >= 0))`

func onePointEach(n int) (lines []string) {
	for i := range n {
		lines = append(lines, fmt.Sprintf(`%d|{"points":1}`, i))
	}
	return lines
}
