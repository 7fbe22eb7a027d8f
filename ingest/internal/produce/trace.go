package produce

import (
	"context"

	"github.com/twmb/franz-go/pkg/kgo"
	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/codes"
	"go.opentelemetry.io/otel/propagation"
	"go.opentelemetry.io/otel/trace"

	"github.com/writebehind/writebehind/internal/journal"
)

// startSpan opens a write's span and, if it is sampled, names it in the record for the sink. The record's
// context keeps the span, and never ends.
func startSpan(ctx context.Context, tracer trace.Tracer, stream string, r *kgo.Record) {
	ctx, span := tracer.Start(ctx, "writebehind.write", trace.WithSpanKind(trace.SpanKindProducer),
		trace.WithAttributes(attribute.String("writebehind.stream", stream), attribute.Int("writebehind.partition", int(r.Partition))))
	if span.SpanContext().IsSampled() {
		carrier := propagation.MapCarrier{}
		propagation.TraceContext{}.Inject(ctx, carrier)
		r.Headers = append(r.Headers, kgo.RecordHeader{Key: journal.HeaderTrace, Value: []byte(carrier["traceparent"])})
	}
	r.Context = context.WithoutCancel(ctx)
}

func endSpan(r *kgo.Record, err error) {
	span := trace.SpanFromContext(r.Context)
	if err != nil {
		span.SetStatus(codes.Error, err.Error())
	} else {
		span.SetAttributes(attribute.Int64("writebehind.offset", r.Offset))
	}
	span.End()
}
