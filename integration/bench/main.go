// Command bench measures writebehind beside its limits and its peers, in one run, on a Kafka and a
// Postgres of its own. docs/performance.md describes the method.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/signal"
	"slices"
	"strings"
	"syscall"
	"time"
)

type options struct {
	only    string
	runs    int
	scale   float64
	peers   bool
	profile string
	// root is the repository whose pages get the results, if any.
	root        string
	debezium    tuning
	flinkTuning flinkTuning
}

// noMeasure selects nothing, so that the pages are written from the saved results alone.
const noMeasure = "none"

func main() {
	var err error
	switch {
	case len(os.Args) == 3 && os.Args[1] == sinkCommand:
		err = runSink(os.Args[2])
	case len(os.Args) == 3 && os.Args[1] == followerCommand:
		err = runFollower(os.Args[2])
	default:
		err = runBench(parseOptions())
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(1)
	}
}

func parseOptions() options {
	var o options
	flag.StringVar(&o.only, "only", "", "the measures to run, by name or prefix, comma-separated: "+names(catalog()))
	flag.IntVar(&o.runs, "runs", 3, "timed runs of each contender")
	flag.Float64Var(&o.scale, "scale", 1, "multiplies the size of every workload")
	flag.StringVar(&o.profile, "profile", "", "a directory for CPU profiles of the sinks and the writer")
	flag.BoolVar(&o.peers, "peers", true, "run Debezium, Flink and Hazelcast")
	flag.StringVar(&o.root, "write", "", "the repository whose README and manual get the results")
	flag.IntVar(&o.debezium.tasks, "debezium-tasks", 2, "Debezium's tasks.max")
	flag.IntVar(&o.debezium.batch, "debezium-batch", 2500, "Debezium's batch.size and max.poll.records; four times that where keys repeat")
	flag.IntVar(&o.debezium.heapMiB, "debezium-heap", 384, "Kafka Connect's heap in MiB")
	flag.IntVar(&o.flinkTuning.parallelism, "flink-parallelism", 3, "Flink's parallelism")
	flag.IntVar(&o.flinkTuning.batch, "flink-batch", 10_000, "Flink's sink.buffer-flush.max-rows; ten times that where keys repeat")
	flag.IntVar(&o.flinkTuning.heapMiB, "flink-heap", 768, "Flink's heap in MiB")
	flag.Parse()
	return o
}

// catalog has Hazelcast's measures last, so that its idle member disturbs no other.
func catalog() []measure {
	return slices.Concat(drainMeasures(), []measure{windowMeasure()}, putMeasures(),
		[]measure{getMeasure(), freshnessMeasure(), followersMeasure()}, planMeasures(),
		growthMeasures(), []measure{callersMeasure()}, ycsbMeasures(), []measure{debeziumTuningMeasure(), flinkTuningMeasure()})
}

func names(measures []measure) string {
	all := make([]string, len(measures))
	for i, m := range measures {
		all[i] = m.name
	}
	return strings.Join(all, ", ")
}

// choose returns the measures that only names. "drain" stands for every "drain-…".
func choose(all []measure, only string) ([]measure, error) {
	if only == "" {
		return slices.DeleteFunc(all, func(m measure) bool { return m.onRequest }), nil
	}
	var chosen []measure
	for name := range strings.SplitSeq(only, ",") {
		before := len(chosen)
		for _, m := range all {
			if m.name == name || strings.HasPrefix(m.name, name+"-") {
				chosen = append(chosen, m)
			}
		}
		if len(chosen) == before {
			return nil, fmt.Errorf("there is no measure %q; choose from %s", name, names(all))
		}
	}
	return chosen, nil
}

func runBench(o options) (err error) {
	if o.runs < 1 || !(o.scale > 0) || flag.NArg() > 0 {
		return errors.New("-runs and -scale must be positive, and nothing may follow the flags")
	}
	if o.root != "" && !o.peers {
		return errors.New("results without the peers are not written: they would replace those with them")
	}
	if o.root != "" && o.only == noMeasure {
		return writeDocs(o.root)
	}
	measures, err := choose(catalog(), o.only)
	if err != nil {
		return err
	}
	if o.root != "" { // a broken page must not cost a whole measure
		if err := writeDocs(o.root); err != nil {
			return err
		}
	}
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	l := &lab{options: o}
	defer func() { err = errors.Join(err, l.unwind()) }()
	if err := l.start(ctx); err != nil {
		return err
	}
	machine, err := l.describe(ctx)
	if err != nil {
		return err
	}
	fmt.Printf("All on one machine: %s.\n", machine)

	var results []result
	var failures error
	for _, m := range measures {
		began := time.Now()
		r, err := l.take(ctx, m)
		if ctx.Err() != nil {
			return ctx.Err()
		} else if err != nil {
			progress("%s FAILED: %v", m.name, err)
			failures = errors.Join(failures, fmt.Errorf("%s failed", m.name))
			continue
		}
		progress("%s took %s", m.name, time.Since(began).Round(time.Second))
		results = append(results, r)
		saved := r.save(machine, time.Now())
		fmt.Print("\n", saved.table())
		if o.root != "" { // at once, so that an interrupt loses no finished measure
			failures = errors.Join(failures, writeDocs(o.root, saved))
		}
	}
	fmt.Print("\n## Marks\n\n", marksTable(results))
	return failures
}

func progress(format string, args ...any) { fmt.Fprintf(os.Stderr, format+"\n", args...) }
