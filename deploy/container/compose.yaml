# One machine, for trying things out. Every port is published on loopback only.
name: vennd

services:
  kafka:
    image: apache/kafka:4.1.1
    ports: ["127.0.0.1:9092:9092"]
    environment:
      KAFKA_NODE_ID: 1
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_LISTENERS: HOST://:9092,INSIDE://:19092,CONTROLLER://:9093
      KAFKA_ADVERTISED_LISTENERS: HOST://127.0.0.1:9092,INSIDE://kafka:19092
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: HOST:PLAINTEXT,INSIDE:PLAINTEXT,CONTROLLER:PLAINTEXT
      KAFKA_INTER_BROKER_LISTENER_NAME: INSIDE
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@localhost:9093
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_MIN_ISR: 1
      KAFKA_LOG_DIRS: /var/lib/kafka/data
    volumes: ["kafka:/var/lib/kafka/data"]

  vennd:
    build:
      context: ../..
      dockerfile: deploy/container/Dockerfile
    command: [serve, --config, /etc/vennd/vennd.toml]
    environment:
      VENND_TOKEN: ${VENND_TOKEN:?set VENND_TOKEN to a password of 16 characters or more}
    ports: ["127.0.0.1:9477:9477"]
    volumes:
      - ./vennd.toml:/etc/vennd/vennd.toml:ro
      - vennd:/var/lib/vennd
    read_only: true
    tmpfs: [/tmp]
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    stop_grace_period: 30s # longer than shutdown_timeout
    restart: unless-stopped

  prometheus:
    image: prom/prometheus:v3.5.0
    ports: ["127.0.0.1:9090:9090"]
    volumes:
      - ./prometheus.yml:/etc/prometheus/prometheus.yml:ro
      - ../prometheus/rules.yml:/etc/prometheus/rules.yml:ro
      - prometheus:/prometheus

  grafana:
    image: grafana/grafana:12.1.0
    ports: ["127.0.0.1:3000:3000"]
    environment:
      GF_SECURITY_ADMIN_PASSWORD: ${VENND_TOKEN}
      VENND_TOKEN: ${VENND_TOKEN} # for the data source
    volumes:
      - ../grafana/datasource.yml:/etc/grafana/provisioning/datasources/vennd.yml:ro
      - ../grafana/provider.yml:/etc/grafana/provisioning/dashboards/vennd.yml:ro
      - ../grafana/dashboard.json:/etc/grafana/dashboards/vennd.json:ro
      - ../grafana/queries.json:/etc/grafana/dashboards/queries.json:ro

volumes:
  kafka:
  vennd:
  prometheus:
