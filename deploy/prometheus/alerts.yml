# Alert rules for a cluster whose coordinators are scraped under the job name `redistinto`.
# Give each further cluster a job name that starts the same way.
groups:
  - name: redistinto
    rules:
      - alert: RedistintoNoLeader
        # A coordinator that cannot be scraped has no metrics, so this starts from `up`.
        expr: group by (job) (up{job=~"redistinto.*"}) unless on (job) redistinto_leading == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: No coordinator of {{ $labels.job }} leads, or none can be scraped
          description: Check the coordinators, and etcd if they use it.

      - alert: RedistintoShardDown
        expr: max by (job, shard) (redistinto_shard_up) == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: Shard {{ $labels.shard }} is down, and its keys cannot be read
          description: Start its instances. The coordinator's log says which it waits for.

      - alert: RedistintoTooFewCopies
        expr: >-
          max by (job, shard) (redistinto_shard_copies_in_sync) > 0
          < on (job) group_left max by (job) (redistinto_min_copies)
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: Shard {{ $labels.shard }} has too few copies in sync, and refuses writes
          description: Start its missing instances, or add a replica.

      - alert: RedistintoCopyOutOfSync
        expr: >-
          max by (job, shard) (redistinto_shard_copies_in_sync) > 0
          < max by (job, shard) (redistinto_shard_copies)
        # Long enough for a restart, and for a new replica to copy its shard.
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Shard {{ $labels.shard }} has a copy that is down or not in sync
          description: Find it with `redistinto admin instances`. Start it, or forget it.

      - alert: RedistintoDiskFailing
        expr: max by (job, name) (redistinto_instance_disk_failing) == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: The values of {{ $labels.name }} do not reach its disk, or cannot be loaded
          description: "`redistinto admin instances` gives the cause."

      - alert: RedistintoValuesSetAside
        expr: max by (job, name) (redistinto_instance_set_aside_values) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.name }} has set {{ $value }} values aside, and does not serve them"
          description: Mend the cause in its log, then run `redistinto admin recover {{ $labels.name }}`.

      - alert: RedistintoMemoryNearlyFull
        # Only under `--replace none`, as with `--preset store`. A cache is meant to be full.
        expr: >-
          max by (job, name) (redistinto_instance_memory_bytes / redistinto_instance_max_memory_bytes) > 0.9
          and on (job, name) redistinto_instance_policy{replace="none"}
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.name }} uses {{ $value | humanizePercentage }} of its memory, and refuses writes when full"
          description: Raise --max-memory, or add a shard and rebalance.

      - alert: RedistintoNoSpace
        # The counter appears with its first error, which `increase` alone would miss.
        expr: >-
          sum by (job) (
            increase(redistinto_errors_total{code="no_space"}[5m]) > 0
            or (redistinto_errors_total{code="no_space"} unless redistinto_errors_total offset 5m)
          ) > 0
        labels: {severity: critical}
        annotations:
          summary: Writes to {{ $labels.job }} are refused for lack of room
          description: Raise --max-memory, or add a shard and rebalance.
