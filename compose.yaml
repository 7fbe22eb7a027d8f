# The whole pipeline on one machine, for trying it out: docker compose up --build
# It has one broker, no TLS and a known password, so every port is on loopback.
# Not run: no engine has started this file. See docs/deploy.md for what has been checked.
name: writebehind

x-ours: &ours
  environment:
    WRITEBEHIND_KAFKA_BROKERS: kafka:19092
    WRITEBEHIND_POSTGRES_URL: postgres://postgres:writebehind@postgres:5432/app?sslmode=disable
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

services:
  kafka:
    image: apache/kafka:4.4.0
    environment:
      KAFKA_NODE_ID: 0
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_LISTENERS: HOST://:9092,INTERNAL://:19092,CONTROLLER://:9093
      KAFKA_ADVERTISED_LISTENERS: HOST://127.0.0.1:9092,INTERNAL://kafka:19092
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: HOST:PLAINTEXT,INTERNAL:PLAINTEXT,CONTROLLER:PLAINTEXT
      KAFKA_INTER_BROKER_LISTENER_NAME: INTERNAL
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_CONTROLLER_QUORUM_VOTERS: 0@localhost:9093
      KAFKA_AUTO_CREATE_TOPICS_ENABLE: "false"
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_MIN_ISR: 1
      KAFKA_GROUP_INITIAL_REBALANCE_DELAY_MS: 0
      KAFKA_LOG_DIRS: /var/lib/kafka/data
    ports: ["127.0.0.1:9092:9092"]
    volumes: ["kafka:/var/lib/kafka/data"]
    healthcheck:
      test: [CMD, /opt/kafka/bin/kafka-topics.sh, --bootstrap-server, "kafka:19092", --list]
      interval: 10s
      timeout: 20s
      start_period: 1m

  postgres:
    image: postgres:17
    environment:
      POSTGRES_DB: app
      POSTGRES_PASSWORD: writebehind
    ports: ["127.0.0.1:5432:5432"]
    volumes:
      - postgres:/var/lib/postgresql/data
      - ./cmd/example/schema.sql:/docker-entrypoint-initdb.d/schema.sql:ro
    healthcheck:
      # Over TCP, which the image turns on only once it has loaded the schema.
      test: [CMD, pg_isready, --host=127.0.0.1, --username=postgres]
      interval: 5s
      start_period: 30s

  init:
    <<: *ours
    build: {context: ., dockerfile: deploy/Dockerfile, target: writebehind}
    command: [init]
    volumes: ["./cmd/example/writebehind.yaml:/etc/writebehind/writebehind.yaml:ro"]
    healthcheck: {disable: true}
    depends_on:
      kafka: {condition: service_healthy}
      postgres: {condition: service_healthy}

  sink:
    <<: *ours
    build: {context: ., dockerfile: deploy/Dockerfile, target: writebehind}
    volumes: ["./cmd/example/writebehind.yaml:/etc/writebehind/writebehind.yaml:ro"]
    ports: ["127.0.0.1:9464:9464"]
    healthcheck:
      test: [CMD, /usr/local/bin/probe, "http://127.0.0.1:9464/readyz"]
    stop_grace_period: 30s
    restart: unless-stopped
    depends_on:
      init: {condition: service_completed_successfully}

  example:
    <<: *ours
    build: {context: ., dockerfile: deploy/Dockerfile, target: example}
    ports: ["127.0.0.1:8080:8080"]
    healthcheck:
      test: [CMD, /usr/local/bin/probe, "http://127.0.0.1:8080/healthz"]
    stop_grace_period: 35s
    restart: unless-stopped
    depends_on:
      init: {condition: service_completed_successfully}

  prometheus:
    image: prom/prometheus:v3.5.0
    ports: ["127.0.0.1:9090:9090"]
    volumes: ["./deploy/prometheus:/etc/prometheus:ro"]
    healthcheck:
      test: [CMD, wget, -q, --spider, "http://127.0.0.1:9090/-/ready"]
      interval: 5s
      start_period: 30s

  grafana:
    image: grafana/grafana:12.1.0
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/writebehind.json
    ports: ["127.0.0.1:3000:3000"]
    volumes:
      - ./deploy/grafana/datasources.yml:/etc/grafana/provisioning/datasources/writebehind.yml:ro
      - ./deploy/grafana/dashboards.yml:/etc/grafana/provisioning/dashboards/writebehind.yml:ro
      - ./deploy/grafana/dashboard.json:/etc/grafana/dashboards/writebehind.json:ro
    healthcheck:
      test: [CMD, wget, -q, --spider, "http://127.0.0.1:3000/api/health"]
      interval: 5s
      start_period: 1m
    depends_on:
      prometheus: {condition: service_healthy}

volumes:
  kafka:
  postgres:
