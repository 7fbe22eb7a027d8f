apiVersion: apps/v1
kind: Deployment
metadata:
  name: writebehind-sink
spec:
  replicas: 2 # remove this line if you apply autoscaler.yaml
  selector:
    matchLabels: {app.kubernetes.io/name: writebehind-sink}
  template:
    metadata:
      labels: {app.kubernetes.io/name: writebehind-sink}
      annotations: {prometheus.io/scrape: "true", prometheus.io/port: "9464"}
    spec:
      # sink.shutdown_timeout, and time to leave the group.
      terminationGracePeriodSeconds: 30
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {app.kubernetes.io/name: writebehind-sink}
      enableServiceLinks: false
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        fsGroup: 65532
        seccompProfile: {type: RuntimeDefault}
      volumes:
        - name: config
          configMap: {name: writebehind}
        - name: secrets
          secret: {secretName: writebehind-sink, defaultMode: 288} # 0440
      containers:
        - name: sink
          image: writebehind:local
          args: [sink]
          env:
            - {name: WRITEBEHIND_KAFKA_SASL_USERNAME, value: wb_sink}
          volumeMounts:
            - {name: config, mountPath: /etc/writebehind, readOnly: true}
            - {name: secrets, mountPath: /secrets, readOnly: true}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          ports:
            - {name: metrics, containerPort: 9464}
          livenessProbe:
            httpGet: {path: /healthz, port: metrics}
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet: {path: /readyz, port: metrics}
            timeoutSeconds: 5
          resources:
            requests: {cpu: 500m, memory: 512Mi}
            # The sink keeps Go's heap near 1.6 times sink.memory_bytes.
            limits: {cpu: "2", memory: 512Mi}
---
# For scraping. Sinks are unready in an outage, which is when their metrics matter.
apiVersion: v1
kind: Service
metadata:
  name: writebehind-sink
  labels: {app.kubernetes.io/name: writebehind-sink}
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector: {app.kubernetes.io/name: writebehind-sink}
  ports:
    - {name: metrics, port: 9464, targetPort: metrics}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: writebehind-sink
spec:
  maxUnavailable: 1
  # One held stream makes every sink unready, and must not block the draining of nodes.
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels: {app.kubernetes.io/name: writebehind-sink}
