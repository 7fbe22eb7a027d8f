# Every worker reports lag, time left and open dead letters for the whole stream, so the rules take
# the max or the min of those, never the sum. If several installations share a Prometheus, add the
# label that tells them apart to each by (...) and on (...).
groups:
  - name: writebehind-sink
    rules:
      - alert: WritebehindNoSink
        expr: absent(writebehind_sink_state)
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: No sink worker is reporting
          runbook: docs/runbook.md#writebehindnosink

      - alert: WritebehindStreamHasNoSink
        expr: |
          max by (stream) (writebehind_store_backlog_records) > 0
          unless on (stream) writebehind_sink_state
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.stream }} has a backlog and no sink"
          runbook: docs/runbook.md#writebehindstreamhasnosink

      - alert: WritebehindStreamStopped
        expr: max by (stream) (writebehind_sink_state{state="stopped"}) == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.stream }} is stopped until an operator accepts its journal"
          runbook: docs/runbook.md#writebehindstreamstopped

      - alert: WritebehindStreamHeld
        expr: max by (stream) (writebehind_sink_state{state="held"}) == 1
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.stream }} is held by a fault in its set-up"
          runbook: docs/runbook.md#writebehindstreamheld

      - alert: WritebehindStreamWaiting
        expr: max by (stream) (writebehind_sink_state{state="waiting"}) == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.stream }} is waiting for Postgres or Kafka"
          runbook: docs/runbook.md#writebehindstreamwaiting

      - alert: WritebehindStreamPaused
        expr: max by (stream) (writebehind_sink_state{state="paused"}) == 1
        for: 1d
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.stream }} has been paused for a day"
          runbook: docs/runbook.md#writebehindstreampaused

      # A stream that flaps between running and waiting sets off neither state's alert, so only a
      # pause excuses lag.
      - alert: WritebehindLagHigh
        expr: |
          max by (stream) (writebehind_sink_lag_seconds) > 300
          unless on (stream) writebehind_sink_state{state="paused"} == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.stream }} is {{ $value | humanizeDuration }} behind"
          runbook: docs/runbook.md#writebehindlaghigh

      # The time left and the lag add up to the journal's horizon, whatever that is set to.
      - alert: WritebehindRetentionHalfUsed
        expr: min by (stream) (writebehind_sink_retention_left_seconds < writebehind_sink_lag_seconds)
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.stream }} can lose writes in {{ $value | humanizeDuration }}"
          runbook: docs/runbook.md#writebehindretentionhalfused

      - alert: WritebehindDeadLetters
        expr: max by (stream) (writebehind_sink_open_dead_letters) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.stream }} has {{ $value }} open dead letters"
          runbook: docs/runbook.md#writebehinddeadletters

      # What to scale on: the lag that more workers could reduce.
      - record: writebehind:running_lag_records:sum
        expr: |
          sum(
            max by (stream) (writebehind_sink_lag_records)
            unless on (stream) writebehind_sink_state{state!="running"} == 1
          ) or vector(0)

  - name: writebehind-store
    rules:
      - alert: WritebehindWritesFailing
        expr: |
          sum by (stream) (rate(writebehind_store_writes_total{outcome!="acknowledged"}[5m]))
          / sum by (stream) (rate(writebehind_store_writes_total[5m])) > 0.01
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $value | humanizePercentage }} of the writes to {{ $labels.stream }} fail"
          runbook: docs/runbook.md#writebehindwritesfailing

      - alert: WritebehindBackpressure
        expr: sum by (stream) (rate(writebehind_store_backpressure_total[2m])) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Writes to {{ $labels.stream }} meet the backlog's limit"
          runbook: docs/runbook.md#writebehindbackpressure

      - alert: WritebehindFollowerBehind
        expr: max by (stream, instance) (writebehind_store_follower_lag_seconds) > 5
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} is not following {{ $labels.stream }}"
          runbook: docs/runbook.md#writebehindfollowerbehind
