package security

import (
	"fmt"
	"os"
	"regexp"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/writebehind/writebehind/internal/journal"
)

// The roles, as the page names them.
const (
	writer    = "wb_writer"
	writeOnly = "wb_write_only"
	sink      = "wb_sink"
	operator  = "wb_operator"
)

// The resources, in the order of the page's columns.
const (
	streamTopic = "topic"
	signalTopic = "signals"
	sinkGroup   = "group"
)

// right is one ACL, or one privilege on one object, for one role.
type right struct {
	role                string
	resource, operation string // of an ACL
	sql                 string // of a grant, which the role's name completes
	afterInit           bool
}

func (r right) String() string {
	if r.sql != "" {
		return r.sql + " " + r.role
	}
	return fmt.Sprintf("%s on the %s for %s", r.operation, r.resource, r.role)
}

// readRights takes the rights from the manual, so that what it says is what is tested.
func readRights(t *testing.T) (rights []right) {
	t.Helper()
	page, err := os.ReadFile("../../docs/security.md")
	require.NoError(t, err)
	rows := regexp.MustCompile("(?m)^\\| `(wb_\\w+)` \\|([^|\n]*)\\|([^|\n]*)\\|([^|\n]*)\\|$").FindAllStringSubmatch(string(page), -1)
	require.Len(t, rows, 4)
	for _, row := range rows {
		for i, resource := range []string{streamTopic, signalTopic, sinkGroup} {
			for operation := range strings.FieldsSeq(strings.ReplaceAll(row[2+i], ",", "")) {
				rights = append(rights, right{role: row[1], resource: resource, operation: operation})
			}
		}
	}

	blocks := regexp.MustCompile("(?s)```sql\n(.*?)\n```").FindAllStringSubmatch(string(page), -1)
	require.Len(t, blocks, 2)
	grant, privileges := regexp.MustCompile(`^grant (.+) on (.+) to (.+);$`), regexp.MustCompile(`\w+( \(.*?\))?`)
	for i, block := range blocks {
		for line := range strings.SplitSeq(block[1], "\n") {
			parts := grant.FindStringSubmatch(line)
			if parts == nil {
				statement, role, found := strings.Cut(strings.TrimSuffix(line, ";"), " wb_")
				require.True(t, found, line)
				rights = append(rights, right{role: "wb_" + role, sql: statement, afterInit: i == 1})
				continue
			}
			for _, privilege := range privileges.FindAllString(parts[1], -1) {
				for object := range strings.SplitSeq(parts[2], ", ") {
					for role := range strings.SplitSeq(parts[3], ", ") {
						rights = append(rights, right{role: role, sql: fmt.Sprintf("grant %s on %s to", privilege, object), afterInit: i == 1})
					}
				}
			}
		}
	}
	return rights
}

// give hands out the rights that belong before init, or after it.
func (s *site) give(rights []right, afterInit bool) {
	for _, r := range rights {
		switch {
		case r.afterInit != afterInit:
		case r.sql != "":
			s.exec(r.sql + " " + s.user(r.role))
		default:
			s.allow(s.user(r.role), r.resource, r.operation)
		}
	}
}

// allow returns once the broker goes by the ACL.
func (s *site) allow(user, resource, operation string) {
	parsed, err := kmsg.ParseACLOperation(operation)
	require.NoError(s.t, err)
	acl := kadm.NewACLs().Allow("User:" + user).AllowHosts("*").Operations(parsed).ResourcePatternType(kadm.ACLPatternLiteral)
	switch resource {
	case streamTopic:
		acl.Topics(s.name)
	case signalTopic:
		acl.Topics(journal.SignalTopic)
	case sinkGroup:
		acl.Groups(s.name)
	}
	created, err := s.admin.CreateACLs(s.ctx, acl)
	require.NoError(s.t, err)
	require.NoError(s.t, created[0].Err)
	s.eventually("the broker has the ACL", func() bool {
		found, err := s.admin.DescribeACLs(s.ctx, acl)
		return err == nil && len(found[0].Described) > 0
	})
}
