package main

import "context"

// growthMeasures drain a backlog with one thing grown, beside the same with nothing grown.
func growthMeasures() []measure {
	const size = uniqueSize / 2
	unique := newKeys()
	zipf := func(keys int) load { return load{shape: rowShape(), keys: zipfKeys(keys)} }
	return []measure{
		growth("growth-keys", "Ten times the keys, Zipf", size*coalescedFactor,
			layout{name: "100,000 keys", load: zipf(hotKeys)}, layout{name: "1,000,000 keys", load: zipf(10 * hotKeys)}),
		growth("growth-backlog", "Ten times the backlog, unique new keys", size,
			layout{name: "one backlog", load: unique}, layout{name: "ten times as long", load: unique, factor: 10}),
		growth("growth-partitions", "96 partitions, unique new keys", size,
			layout{name: "6 partitions", load: unique}, layout{name: "96 partitions", load: unique, partitions: 96}),
		growth("growth-streams", "20 streams that share the records, unique new keys", size,
			layout{name: "1 stream", load: unique}, layout{name: "20 streams", load: unique, streams: 20}),
		growth("growth-sinks", "One to four sinks, unique new keys", size,
			layout{name: "1 sink", load: unique}, layout{name: "2 sinks", load: unique, sinks: 2},
			layout{name: "3 sinks", load: unique, sinks: 3}, layout{name: "4 sinks", load: unique, sinks: 4}),
	}
}

// growth sets each later layout beside the first.
func growth(name, title string, size int, layouts ...layout) measure {
	m := measure{name: name, title: title, size: size}
	for _, l := range layouts[1:] {
		m.marks = append(m.marks, mark{metric: rate, of: l.name, beside: layouts[0].name}, mark{metric: peakMemory, of: l.name, beside: layouts[0].name})
	}
	m.prepare = func(ctx context.Context, s *stage) (contenders []contender, err error) {
		contenders = make([]contender, len(layouts))
		for i, l := range layouts {
			if contenders[i], err = s.newDrainer(ctx, l, s.postgres.URL()); err != nil {
				return nil, err
			}
		}
		return contenders, nil
	}
	return m
}
