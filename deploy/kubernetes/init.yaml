# Run this before each rollout of the sinks. It is safe to repeat.
apiVersion: batch/v1
kind: Job
metadata:
  name: writebehind-init
spec:
  backoffLimit: 3
  ttlSecondsAfterFinished: 600
  template:
    metadata:
      labels: {app.kubernetes.io/name: writebehind-init}
    spec:
      restartPolicy: Never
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
          secret: {secretName: writebehind-operator, defaultMode: 288} # 0440
      containers:
        - name: init
          image: writebehind:local
          args: [init]
          env:
            - {name: WRITEBEHIND_KAFKA_SASL_USERNAME, value: wb_operator}
          volumeMounts:
            - {name: config, mountPath: /etc/writebehind, readOnly: true}
            - {name: secrets, mountPath: /secrets, readOnly: true}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          resources:
            requests: {cpu: 100m, memory: 64Mi}
            limits: {memory: 256Mi}
