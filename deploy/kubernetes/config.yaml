# Put your brokers and streams here. The init job and the sinks each mount a Secret of their own
# with the three files that this names.
apiVersion: v1
kind: ConfigMap
metadata:
  name: writebehind
data:
  writebehind.yaml: |
    kafka:
      brokers: ["kafka:9093"]
      tls: {ca_file: /secrets/kafka-ca.pem}
      sasl: {mechanism: SCRAM-SHA-512, password_file: /secrets/kafka-password}
    postgres:
      url_file: /secrets/postgres-url
    sink:
      memory_bytes: 64MiB
      shutdown_timeout: 10s
    log:
      format: json
    streams:
      scores:
        partitions: 12
