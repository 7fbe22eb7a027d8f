# Run with: promtool test rules rules_test.yml
rule_files: [rules.yml]
evaluation_interval: 1m

tests:
  - name: the only sink goes away
    interval: 1m
    input_series:
      - {series: 'writebehind_sink_state{stream="scores", instance="a", state="running"}', values: '1x10 stale'}
      - {series: 'writebehind_store_backlog_records{stream="scores", instance="app"}', values: '5x30'}
      - {series: 'writebehind_store_backlog_records{stream="idle", instance="app"}', values: '0x30'}
    alert_rule_test:
      - {eval_time: 10m, alertname: WritebehindNoSink, exp_alerts: []}
      - {eval_time: 10m, alertname: WritebehindStreamHasNoSink, exp_alerts: []}
      - {eval_time: 15m, alertname: WritebehindNoSink, exp_alerts: []}
      - eval_time: 17m
        alertname: WritebehindNoSink
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: No sink worker is reporting
              runbook: docs/runbook.md#writebehindnosink
      - eval_time: 17m
        alertname: WritebehindStreamHasNoSink
        exp_alerts:
          - exp_labels: {severity: critical, stream: scores}
            exp_annotations:
              summary: scores has a backlog and no sink
              runbook: docs/runbook.md#writebehindstreamhasnosink

  - name: one worker's state is enough, and a short spell is not
    interval: 1m
    input_series:
      - {series: 'writebehind_sink_state{stream="gone", instance="a", state="stopped"}', values: '0 1x10'}
      - {series: 'writebehind_sink_state{stream="denied", instance="a", state="held"}', values: '1x10'}
      - {series: 'writebehind_sink_state{stream="denied", instance="b", state="held"}', values: '0x10'}
      - {series: 'writebehind_sink_state{stream="outage", instance="a", state="waiting"}', values: '1x10'}
      - {series: 'writebehind_sink_state{stream="blip", instance="a", state="waiting"}', values: '0x3 1x2 0x4'}
    alert_rule_test:
      - {eval_time: 1m, alertname: WritebehindStreamStopped, exp_alerts: []}
      - eval_time: 2m
        alertname: WritebehindStreamStopped
        exp_alerts:
          - exp_labels: {severity: critical, stream: gone}
            exp_annotations:
              summary: gone is stopped until an operator accepts its journal
              runbook: docs/runbook.md#writebehindstreamstopped
      - {eval_time: 4m, alertname: WritebehindStreamHeld, exp_alerts: []}
      - eval_time: 6m
        alertname: WritebehindStreamHeld
        exp_alerts:
          - exp_labels: {severity: critical, stream: denied}
            exp_annotations:
              summary: denied is held by a fault in its set-up
              runbook: docs/runbook.md#writebehindstreamheld
      - eval_time: 6m
        alertname: WritebehindStreamWaiting
        exp_alerts:
          - exp_labels: {severity: warning, stream: outage}
            exp_annotations:
              summary: outage is waiting for Postgres or Kafka
              runbook: docs/runbook.md#writebehindstreamwaiting

  - name: nightly flush hours are no forgotten pause
    interval: 4m
    input_series:
      - {series: 'writebehind_sink_state{stream="forgotten", instance="a", state="paused"}', values: '1x400'}
      - {series: 'writebehind_sink_state{stream="nightly", instance="a", state="paused"}', values: '1x240 0x100 1x60'}
    alert_rule_test:
      - {eval_time: 23h, alertname: WritebehindStreamPaused, exp_alerts: []}
      - eval_time: 25h
        alertname: WritebehindStreamPaused
        exp_alerts:
          - exp_labels: {severity: warning, stream: forgotten}
            exp_annotations:
              summary: forgotten has been paused for a day
              runbook: docs/runbook.md#writebehindstreampaused

  - name: a pause excuses lag, but not the end of the retention
    interval: 1m
    input_series:
      - {series: 'writebehind_sink_lag_seconds{stream="slow", instance="a"}', values: '0+60x40'}
      - {series: 'writebehind_sink_lag_seconds{stream="slow", instance="b"}', values: '0+60x40'}
      - {series: 'writebehind_sink_state{stream="slow", instance="a", state="paused"}', values: '0x40'}
      - {series: 'writebehind_sink_retention_left_seconds{stream="slow", instance="a"}', values: '604800-60x40'}
      - {series: 'writebehind_sink_lag_seconds{stream="paused", instance="a"}', values: '0+60x40'}
      - {series: 'writebehind_sink_state{stream="paused", instance="a", state="paused"}', values: '1x40'}
      - {series: 'writebehind_sink_retention_left_seconds{stream="paused", instance="a"}', values: '3600-60x40'}
    alert_rule_test:
      - {eval_time: 10m, alertname: WritebehindLagHigh, exp_alerts: []}
      - eval_time: 12m
        alertname: WritebehindLagHigh
        exp_alerts:
          - exp_labels: {severity: warning, stream: slow}
            exp_annotations:
              summary: slow is 12m 0s behind
              runbook: docs/runbook.md#writebehindlaghigh
      - {eval_time: 30m, alertname: WritebehindRetentionHalfUsed, exp_alerts: []}
      - eval_time: 35m
        alertname: WritebehindRetentionHalfUsed
        exp_alerts:
          - exp_labels: {severity: critical, stream: paused}
            exp_annotations:
              summary: paused can lose writes in 25m 0s
              runbook: docs/runbook.md#writebehindretentionhalfused

  - name: two workers report the same dead letters
    interval: 1m
    input_series:
      - {series: 'writebehind_sink_open_dead_letters{stream="scores", instance="a"}', values: '3x10 0x5'}
      - {series: 'writebehind_sink_open_dead_letters{stream="scores", instance="b"}', values: '3x10 0x5'}
    alert_rule_test:
      - eval_time: 6m
        alertname: WritebehindDeadLetters
        exp_alerts:
          - exp_labels: {severity: warning, stream: scores}
            exp_annotations:
              summary: scores has 3 open dead letters
              runbook: docs/runbook.md#writebehinddeadletters
      - {eval_time: 12m, alertname: WritebehindDeadLetters, exp_alerts: []}

  - name: writers in trouble, beside writers that are not
    interval: 1m
    input_series:
      - {series: 'writebehind_store_writes_total{stream="scores", instance="a", outcome="acknowledged"}', values: '0+900x20'}
      - {series: 'writebehind_store_writes_total{stream="scores", instance="a", outcome="unknown"}', values: '0+50x20'}
      - {series: 'writebehind_store_writes_total{stream="scores", instance="a", outcome="not_written"}', values: '0+50x20'}
      - {series: 'writebehind_store_writes_total{stream="fine", instance="a", outcome="acknowledged"}', values: '0+900x20'}
      - {series: 'writebehind_store_writes_total{stream="fine", instance="a", outcome="not_written"}', values: '0+1x20'}
      - {series: 'writebehind_store_writes_total{stream="idle", instance="a", outcome="unknown"}', values: '7x20'}
      - {series: 'writebehind_store_backpressure_total{stream="scores", instance="a"}', values: '0+5x20'}
      - {series: 'writebehind_store_backpressure_total{stream="fine", instance="a"}', values: '0x7 40x12'}
      - {series: 'writebehind_store_follower_lag_seconds{stream="scores", instance="a"}', values: '0+60x20'}
      - {series: 'writebehind_store_follower_lag_seconds{stream="scores", instance="b"}', values: '0.4x20'}
    alert_rule_test:
      - {eval_time: 3m, alertname: WritebehindWritesFailing, exp_alerts: []}
      - eval_time: 10m
        alertname: WritebehindWritesFailing
        exp_alerts:
          - exp_labels: {severity: critical, stream: scores}
            exp_annotations:
              summary: 10% of the writes to scores fail
              runbook: docs/runbook.md#writebehindwritesfailing
      - eval_time: 10m
        alertname: WritebehindBackpressure
        exp_alerts:
          - exp_labels: {severity: warning, stream: scores}
            exp_annotations:
              summary: Writes to scores meet the backlog's limit
              runbook: docs/runbook.md#writebehindbackpressure
      - eval_time: 10m
        alertname: WritebehindFollowerBehind
        exp_alerts:
          - exp_labels: {severity: warning, stream: scores, instance: a}
            exp_annotations:
              summary: a is not following scores
              runbook: docs/runbook.md#writebehindfollowerbehind

  - name: scaling counts each running stream once
    interval: 1m
    input_series:
      - {series: 'writebehind_sink_lag_records{stream="scores", instance="a"}', values: '100x5'}
      - {series: 'writebehind_sink_lag_records{stream="scores", instance="b"}', values: '90x5'}
      - {series: 'writebehind_sink_state{stream="scores", instance="a", state="waiting"}', values: '0 0 0 1 1 1'}
      - {series: 'writebehind_sink_lag_records{stream="paused", instance="a"}', values: '5000x5'}
      - {series: 'writebehind_sink_state{stream="paused", instance="a", state="paused"}', values: '1x5'}
    promql_expr_test:
      - expr: writebehind:running_lag_records:sum
        eval_time: 2m
        exp_samples: [{labels: 'writebehind:running_lag_records:sum', value: 100}]
      - expr: writebehind:running_lag_records:sum
        eval_time: 4m
        exp_samples: [{labels: 'writebehind:running_lag_records:sum', value: 0}]
