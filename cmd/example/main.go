// Example is a small HTTP service on writebehind: a leaderboard as a state stream, and page views
// as a merge stream. Run as many instances as you like.
//
// With WRITEBEHIND_KAFKA_BROKERS and WRITEBEHIND_POSTGRES_URL set, as `writebehind dev` prints them:
//
//	psql "$WRITEBEHIND_POSTGRES_URL" -f cmd/example/schema.sql
//	writebehind -c cmd/example/writebehind.yaml init
//	writebehind -c cmd/example/writebehind.yaml sink &
//	go run ./cmd/example &
//
//	curl -i -X PUT -d '{"name":"ada","points":7}' localhost:8080/scores/42
//	curl localhost:8080/scores/42
//	curl localhost:8080/leaderboard
//	curl -X POST localhost:8080/views/docs/start
//	curl localhost:8080/views/docs/start
//
// A write answers with the header Writebehind-Receipt. A read of the same stream that sends it back,
// to any instance, sees that write. A write with ?through=true answers only once it is in the table.
package main

import (
	"cmp"
	"context"
	"errors"
	"flag"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"os"
	"os/signal"
	"strings"
	"syscall"
	"time"

	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/writebehind/writebehind/ingest"
	"github.com/writebehind/writebehind/topics"
)

const (
	startTimeout = 30 * time.Second
	// stopTimeout outlasts requestTimeout, so that every request gets its answer.
	stopTimeout = 15 * time.Second
)

type settings struct {
	brokers, postgres string
	scores, pageviews string // the streams' names
}

func main() {
	var s settings
	listen := flag.String("listen", "127.0.0.1:8080", "the `address` to serve on")
	// The variables are not the flags' defaults, since -help would print the URL's password.
	flag.StringVar(&s.brokers, "brokers", "", "Kafka's `addresses`, comma-separated (default $WRITEBEHIND_KAFKA_BROKERS)")
	flag.StringVar(&s.postgres, "postgres", "", "the database's `URL` (default $WRITEBEHIND_POSTGRES_URL)")
	flag.StringVar(&s.scores, "scores", "scores", "the `stream` of table scores")
	flag.StringVar(&s.pageviews, "pageviews", "pageviews", "the `stream` of table pageviews")
	flag.Parse()
	s.brokers = cmp.Or(s.brokers, os.Getenv("WRITEBEHIND_KAFKA_BROKERS"))
	s.postgres = cmp.Or(s.postgres, os.Getenv("WRITEBEHIND_POSTGRES_URL"))
	if s.brokers == "" || s.postgres == "" || flag.NArg() > 0 {
		fmt.Fprintln(os.Stderr, "example needs Kafka and Postgres, and takes no arguments")
		flag.Usage()
		os.Exit(2)
	}

	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	listener, err := net.Listen("tcp", *listen)
	if err == nil {
		err = run(ctx, s, listener, slog.Default())
	}
	stop()
	if err != nil {
		fmt.Fprintln(os.Stderr, "example:", err)
		os.Exit(1)
	}
}

// run serves until ctx ends. It then finishes the requests, and after them the writes in flight.
// It need not wait for the sink: what was acknowledged is in the journal.
func run(ctx context.Context, s settings, listener net.Listener, logger *slog.Logger) (err error) {
	defer listener.Close()
	starting, cancel := context.WithTimeout(ctx, startTimeout)
	defer cancel()
	pool, err := pgxpool.New(starting, s.postgres)
	if err != nil {
		return err
	}
	defer pool.Close()

	registry := prometheus.NewRegistry()
	client, err := ingest.Connect(starting, ingest.Config{
		Kafka: topics.Cluster{Brokers: strings.Split(s.brokers, ",")}, Postgres: pool, Logger: logger, Metrics: registry,
	})
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, stopGracefully(client.Close)) }()

	// A request is better refused at once than queued behind a full backlog.
	scores, err := ingest.OpenWith(starting, client, topics.Stream{Name: s.scores}, ingest.Options[int64, score]{AtLimit: ingest.Fail})
	if err != nil {
		return err
	}
	pages, err := ingest.OpenWith(starting, client, topics.Stream{Name: s.pageviews}, ingest.Options[string, page]{AtLimit: ingest.Fail})
	if err != nil {
		return err
	}

	routes := (&service{scores: scores, pages: pages, leaders: leadersIn(pool), logger: logger}).routes()
	routes.Handle("GET /metrics", promhttp.HandlerFor(registry, promhttp.HandlerOpts{}))
	routes.HandleFunc("GET /healthz", func(http.ResponseWriter, *http.Request) {})
	server := &http.Server{Handler: routes, ReadTimeout: requestTimeout, IdleTimeout: time.Minute}
	served := make(chan error, 1)
	go func() { served <- server.Serve(listener) }()
	logger.Info("serving", "address", listener.Addr().String())
	select {
	case err = <-served:
		return err
	case <-ctx.Done():
		return stopGracefully(server.Shutdown)
	}
}

func stopGracefully(stop func(context.Context) error) error {
	ctx, cancel := context.WithTimeout(context.Background(), stopTimeout)
	defer cancel()
	return stop(ctx)
}
