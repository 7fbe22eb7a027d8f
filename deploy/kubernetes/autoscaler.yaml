# Needs deploy/prometheus/rules.yml, and an adapter that serves its recording rule as an external
# metric. See docs/deploy.md.
apiVersion: autoscaling/v2
kind: HorizontalPodAutoscaler
metadata:
  name: writebehind-sink
spec:
  scaleTargetRef: {apiVersion: apps/v1, kind: Deployment, name: writebehind-sink}
  minReplicas: 2
  # Each sink opens up to sink.max_transactions + 2 connections, and needs a partition to work on.
  maxReplicas: 6
  metrics:
    - type: External
      external:
        metric: {name: writebehind_running_lag_records}
        target: {type: AverageValue, averageValue: 100k}
  behavior:
    # Slowly, since lag also grows when Postgres is the limit, and more sinks then add to its load.
    scaleUp:
      stabilizationWindowSeconds: 120
      policies: [{type: Pods, value: 1, periodSeconds: 120}]
    scaleDown:
      stabilizationWindowSeconds: 600
