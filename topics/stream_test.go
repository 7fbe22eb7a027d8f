package topics

import (
	"encoding/json"
	"fmt"
	"log/slog"
	"math"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/writebehind/writebehind/internal/testenv"
)

func TestMain(m *testing.M) { testenv.Main(m) }

func TestValidateNamesTheSetting(t *testing.T) {
	require.NoError(t, Stream{Name: "a.B_c-1"}.Validate())
	require.ErrorContains(t, Stream{}.Validate(), "name")
	for word, s := range map[string]Stream{
		"topic":                 {Topic: "a b"},
		"key names a column tw": {Key: []string{"a", "a"}},
		"partitions must not":   {Partitions: -1},
		"partition_by":          {Key: []string{"a"}, PartitionBy: []string{"b"}},
		`rule "sum"`:            {Merge: map[string]Rule{"n": "sum"}},
		"document":              {Document: "v", Merge: map[string]Rule{}},
		"version needs":         {Version: Version{Rule: Optimistic}},
		"state streams":         {Version: Version{Column: "v"}, Merge: map[string]Rule{}},
		"on_conflict":           {Version: Version{Column: "v", OnConflict: "shrug"}},
		"at least 7 days":       {TombstoneRetention: time.Hour},
		"hold_above":            {HoldAbove: math.NaN()},
		"raise the retention":   {FlushHours: []string{"01:00-02:00"}, Retention: 24 * time.Hour},
	} {
		s.Name = "s"
		require.ErrorContains(t, s.Validate(), word)
	}
}

func TestThePasswordIsNeverPrinted(t *testing.T) {
	cluster := Cluster{Brokers: []string{"b:1"}, SASL: SASL{Mechanism: "ROT13", Username: "ada", Password: "hunter2"}}
	var out strings.Builder
	_, err := cluster.NewClient()
	require.ErrorContains(t, err, "ROT13")
	fmt.Fprintf(&out, "%v %+v %#v %v", cluster, cluster, cluster, err)
	slog.New(slog.NewJSONHandler(&out, nil)).Info("x", "cluster", cluster, "sasl", cluster.SASL)
	require.NoError(t, json.NewEncoder(&out).Encode(cluster.SASL))
	require.Contains(t, out.String(), "ada")
	require.NotContains(t, out.String(), "hunter2")
}

func TestCreateGivesEachKindSafeSettings(t *testing.T) {
	client, err := Cluster{Brokers: testenv.Brokers(t)}.NewClient()
	require.NoError(t, err)
	defer client.Close()
	for _, c := range []struct {
		stream      Stream
		policy, lag string
		horizon     time.Duration
	}{
		{Stream{}, "compact", "3600000", week},
		{Stream{Retention: 48 * time.Hour}, "compact,delete", "3600000", 48 * time.Hour},
		{Stream{Version: Version{Column: "v"}}, "compact", "604800000", week},
		{Stream{Merge: map[string]Rule{}}, "delete", "0", week},
	} {
		c.stream.Name, c.stream.Partitions = testenv.Name(t), 2
		j, err := Create(t.Context(), client, c.stream)
		require.NoError(t, err)
		require.Equal(t, []string{c.policy, c.lag}, []string{j.settings["cleanup.policy"], fmt.Sprint(j.number("min.compaction.lag.ms", 0))})
		require.Equal(t, c.horizon, j.Horizon(c.stream))
		require.Equal(t, 1<<20, j.MaxRecordBytes())
		for _, finding := range j.Check(c.stream) {
			require.Contains(t, finding.Problem, "replication factor")
		}

		c.stream.Partitions = 5
		again, err := Create(t.Context(), client, c.stream)
		require.NoError(t, err)
		require.Equal(t, j, again, "an existing topic is left alone")
	}
	_, err = Create(t.Context(), client, Stream{Name: testenv.Name(t), Foreign: true})
	require.Error(t, err)
}

func TestCheckFindsSettingsThatRiskLoss(t *testing.T) {
	state, merge := Stream{}, Stream{Merge: map[string]Rule{}}
	for _, c := range []struct {
		stream         Stream
		setting, value string
	}{
		{state, "cleanup.policy", "delete"}, {state, "delete.retention.ms", "86400000"}, {state, "min.insync.replicas", "1"},
		{state, "unclean.leader.election.enable", "true"}, {merge, "cleanup.policy", "compact"}, {merge, "retention.bytes", "1000"},
		{Stream{NoCoalescing: true}, "min.compaction.lag.ms", "0"},
	} {
		j := Journal{Topic: "t", Replicas: 3, settings: map[string]string{}}
		for name, value := range c.stream.topicSettings(3) {
			j.settings[name] = *value
		}
		require.Empty(t, j.Check(c.stream))
		j.settings[c.setting] = c.value
		findings := j.Check(c.stream)
		require.Len(t, findings, 1, c.setting)
		require.False(t, findings[0].Warning)
		require.Contains(t, findings[0].Remedy, c.setting)
	}
}
