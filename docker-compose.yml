# A coordinator and three instances, one for each classic replacement policy.
# The ports are published on loopback, but before version 28 Docker lets the local network reach
# them too. To close them, set REDISTINTO_CLIENT_TOKEN, REDISTINTO_OPERATOR_TOKEN and
# REDISTINTO_INSTANCE_TOKEN.
# standbys.env turns on the `standbys` profile: etcd and a second coordinator.
# replicas.env turns on the `replicas` profile, with a replica for each instance, and the log.

x-server: &server
  build:
    context: .
    args:
      BUILD_IMAGE: ${BUILD_IMAGE:-rust:1-bookworm}
      RUNTIME_IMAGE: ${RUNTIME_IMAGE:-debian:bookworm-slim}
      PREBUILT: ${PREBUILT:-}
  restart: unless-stopped
  read_only: true
  cap_drop: [ALL]

x-instance-environment: &instance-environment
  REDISTINTO_COORDINATOR: ${COORDINATORS:-coordinator:7380}
  REDISTINTO_TOKEN: ${REDISTINTO_INSTANCE_TOKEN:-}
  REDISTINTO_PERSISTENCE: ${PERSISTENCE:-}
  HEALTHCHECK_TOKEN: ${REDISTINTO_OPERATOR_TOKEN:-}

x-instance: &instance
  <<: *server
  command: instance --mount /data/mount
  depends_on: [coordinator]
  # An instance dumps what changed before it stops.
  stop_grace_period: 5m
  healthcheck:
    test: REDISTINTO_TOKEN=$$HEALTHCHECK_TOKEN redistinto admin instances | grep -q "^$$REDISTINTO_NAME  *up"
    interval: 3s
    timeout: 5s
    start_period: 5m

x-coordinator: &coordinator
  <<: *server
  command: coordinator
  environment:
    REDISTINTO_LISTEN: 0.0.0.0:7380
    REDISTINTO_RESP_LISTEN: 0.0.0.0:7379
    REDISTINTO_HTTP_LISTEN: 0.0.0.0:7381
    REDISTINTO_ALLOW_UNAUTHENTICATED: "true"
    REDISTINTO_CLIENT_TOKEN: ${REDISTINTO_CLIENT_TOKEN:-}
    REDISTINTO_OPERATOR_TOKEN: ${REDISTINTO_OPERATOR_TOKEN:-}
    REDISTINTO_INSTANCE_TOKEN: ${REDISTINTO_INSTANCE_TOKEN:-}
    # For the health check, and for commands that are run in the container.
    REDISTINTO_TOKEN: ${REDISTINTO_OPERATOR_TOKEN:-}
    REDISTINTO_DATA_DIR: /data/coordinator
    REDISTINTO_ETCD: ${ETCD:-}
    REDISTINTO_ENTRIES: ${ENTRIES:-}
    REDISTINTO_ENTRY_SIZE: ${ENTRY_SIZE:-}
  stop_grace_period: 30s
  healthcheck:
    test: redistinto admin instances --coordinator ${COORDINATORS:-127.0.0.1:7380}
    interval: 3s
    timeout: 5s
    start_period: 30s

services:
  coordinator:
    <<: *coordinator
    ports:
      - 127.0.0.1:${RESP_PORT-7379}:7379
      - 127.0.0.1:${GRPC_PORT-7380}:7380
      - 127.0.0.1:${HTTP_PORT-7381}:7381
    volumes:
      - coordinator:/data

  standby:
    <<: *coordinator
    profiles: [standbys]
    ports:
      - 127.0.0.1:${STANDBY_RESP_PORT-7389}:7379
      - 127.0.0.1:${STANDBY_GRPC_PORT-7390}:7380
      - 127.0.0.1:${STANDBY_HTTP_PORT-7391}:7381

  # One member is enough to try failover. In production etcd needs three, on separate machines.
  etcd:
    profiles: [standbys]
    image: ${ETCD_IMAGE:-quay.io/coreos/etcd:v3.5.21}
    command: >-
      etcd --data-dir /data/etcd --auto-compaction-retention 1h
      --listen-client-urls http://0.0.0.0:2379 --advertise-client-urls http://etcd:2379
    restart: unless-stopped
    read_only: true
    cap_drop: [ALL]
    volumes:
      - etcd:/data

  instance-1:
    <<: *instance
    environment:
      <<: *instance-environment
      REDISTINTO_NAME: instance-1
      REDISTINTO_REPLACEMENT: circular
    volumes:
      - instance-1:/data

  instance-2:
    <<: *instance
    environment:
      <<: *instance-environment
      REDISTINTO_NAME: instance-2
      REDISTINTO_REPLACEMENT: lru
    volumes:
      - instance-2:/data

  instance-3:
    <<: *instance
    environment:
      <<: *instance-environment
      REDISTINTO_NAME: instance-3
      REDISTINTO_REPLACEMENT: bsu
    volumes:
      - instance-3:/data

  replica-1:
    <<: *instance
    profiles: [replicas]
    environment:
      <<: *instance-environment
      REDISTINTO_NAME: replica-1
      REDISTINTO_REPLICA_OF: instance-1
      REDISTINTO_REPLACEMENT: circular
    volumes:
      - replica-1:/data

  replica-2:
    <<: *instance
    profiles: [replicas]
    environment:
      <<: *instance-environment
      REDISTINTO_NAME: replica-2
      REDISTINTO_REPLICA_OF: instance-2
      REDISTINTO_REPLACEMENT: lru
    volumes:
      - replica-2:/data

  replica-3:
    <<: *instance
    profiles: [replicas]
    environment:
      <<: *instance-environment
      REDISTINTO_NAME: replica-3
      REDISTINTO_REPLICA_OF: instance-3
      REDISTINTO_REPLACEMENT: bsu
    volumes:
      - replica-3:/data

volumes:
  coordinator:
  etcd:
  instance-1:
  instance-2:
  instance-3:
  replica-1:
  replica-2:
  replica-3:
