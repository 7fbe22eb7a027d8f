// Package gauges publishes plain stats snapshots as Prometheus metrics, so that the two can
// never disagree, and counting costs nothing extra where no registry is given.
package gauges

import (
	"strings"

	"github.com/prometheus/client_golang/prometheus"
)

// Metric is one series of each stream. A name that ends in _total makes a counter. Metrics that
// share a name differ in Value, the value of their extra Label.
type Metric[S any] struct {
	Name, Help   string
	Label, Value string
	Read         func(S) float64
	// Skip, if set, leaves the series out while it has no meaning.
	Skip func(S) bool
}

// Collector implements prometheus.Collector.
type Collector[S any] struct {
	metrics  []Metric[S]
	descs    []*prometheus.Desc
	snapshot func() map[string]S
	others   []prometheus.Collector
}

// New returns a collector over snapshots by stream name. It collects others too, so that all are
// registered and unregistered as one.
func New[S any](metrics []Metric[S], snapshot func() map[string]S, others ...prometheus.Collector) *Collector[S] {
	c := &Collector[S]{metrics: metrics, snapshot: snapshot, others: others}
	for _, m := range metrics {
		var labels prometheus.Labels
		if m.Label != "" {
			labels = prometheus.Labels{m.Label: m.Value}
		}
		c.descs = append(c.descs, prometheus.NewDesc(m.Name, m.Help, []string{"stream"}, labels))
	}
	return c
}

// Describe implements prometheus.Collector.
func (c *Collector[S]) Describe(out chan<- *prometheus.Desc) {
	for _, desc := range c.descs {
		out <- desc
	}
	for _, other := range c.others {
		other.Describe(out)
	}
}

// Collect implements prometheus.Collector.
func (c *Collector[S]) Collect(out chan<- prometheus.Metric) {
	for stream, stats := range c.snapshot() {
		for i, m := range c.metrics {
			kind := prometheus.GaugeValue
			if strings.HasSuffix(m.Name, "_total") {
				kind = prometheus.CounterValue
			}
			if m.Skip == nil || !m.Skip(stats) {
				out <- prometheus.MustNewConstMetric(c.descs[i], kind, m.Read(stats), stream)
			}
		}
	}
	for _, other := range c.others {
		other.Collect(out)
	}
}

// Flag is a bool as a metric's value.
func Flag(set bool) float64 {
	if set {
		return 1
	}
	return 0
}
