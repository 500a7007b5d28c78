# A coordinator and three instances, one for each classic replacement policy.
# The ports are published on loopback only, which is why no token is set.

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

x-instance: &instance
  <<: *server
  command: instance --mount /data/mount
  depends_on: [coordinator]
  # An instance dumps what changed before it stops.
  stop_grace_period: 5m
  healthcheck:
    test: redistinto admin instances | grep -q "^$$REDISTINTO_NAME  *up"
    interval: 3s
    timeout: 5s
    start_period: 5m

services:
  coordinator:
    <<: *server
    command: coordinator
    environment:
      REDISTINTO_LISTEN: 0.0.0.0:7380
      REDISTINTO_RESP_LISTEN: 0.0.0.0:7379
      REDISTINTO_HTTP_LISTEN: 0.0.0.0:7381
      REDISTINTO_ALLOW_UNAUTHENTICATED: "true"
      REDISTINTO_DATA_DIR: /data/coordinator
      REDISTINTO_ENTRIES: ${ENTRIES:-}
      REDISTINTO_ENTRY_SIZE: ${ENTRY_SIZE:-}
    ports:
      - 127.0.0.1:${RESP_PORT-7379}:7379
      - 127.0.0.1:${GRPC_PORT-7380}:7380
      - 127.0.0.1:${HTTP_PORT-7381}:7381
    volumes:
      - coordinator:/data
    stop_grace_period: 30s
    healthcheck:
      test: [CMD, redistinto, admin, instances]
      interval: 3s
      timeout: 5s
      start_period: 30s

  instance-1:
    <<: *instance
    environment:
      REDISTINTO_COORDINATOR: coordinator:7380
      REDISTINTO_NAME: instance-1
      REDISTINTO_REPLACEMENT: circular
    volumes:
      - instance-1:/data

  instance-2:
    <<: *instance
    environment:
      REDISTINTO_COORDINATOR: coordinator:7380
      REDISTINTO_NAME: instance-2
      REDISTINTO_REPLACEMENT: lru
    volumes:
      - instance-2:/data

  instance-3:
    <<: *instance
    environment:
      REDISTINTO_COORDINATOR: coordinator:7380
      REDISTINTO_NAME: instance-3
      REDISTINTO_REPLACEMENT: bsu
    volumes:
      - instance-3:/data

volumes:
  coordinator:
  instance-1:
  instance-2:
  instance-3:
