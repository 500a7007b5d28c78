# promtool test rules alerts.test.yml
# Each check lists all the alerts that fire at its time. There is one sample a minute.
rule_files: [alerts.yml]
tests:
  - name: A standby is no alarm, but the loss of the leader is
    interval: 1m
    input_series:
      - {series: 'up{job="redistinto", instance="1"}', values: 1x4 0x9}
      - {series: 'up{job="redistinto", instance="2"}', values: 1x14}
      - {series: 'redistinto_leading{job="redistinto", instance="1"}', values: 1x4 stale}
      - {series: 'redistinto_leading{job="redistinto", instance="2"}', values: 0x14}
    promql_expr_test:
      - expr: &firing count by (alertname, shard, name) (ALERTS{alertstate="firing"})
        eval_time: 4m
        exp_samples: []
      - expr: *firing
        eval_time: 7m
        exp_samples:
          - {labels: '{alertname="RedistintoNoLeader"}', value: 1}

  - name: Shards with three, two, one and no copies in sync, of three
    interval: 1m
    input_series:
      - {series: 'redistinto_min_copies{job="redistinto"}', values: 2x20}
      - {series: 'redistinto_shard_copies{job="redistinto", shard="a"}', values: 3x20}
      - {series: 'redistinto_shard_copies{job="redistinto", shard="b"}', values: 3x20}
      - {series: 'redistinto_shard_copies{job="redistinto", shard="c"}', values: 3x20}
      - {series: 'redistinto_shard_copies_in_sync{job="redistinto", shard="a"}', values: 3x20}
      - {series: 'redistinto_shard_copies_in_sync{job="redistinto", shard="b"}', values: 2x20}
      - {series: 'redistinto_shard_copies_in_sync{job="redistinto", shard="c"}', values: 1x4 0x15}
      - {series: 'redistinto_shard_up{job="redistinto", shard="c"}', values: 1x4 0x15}
    promql_expr_test:
      - expr: *firing
        eval_time: 0m
        exp_samples: []
      - expr: *firing
        eval_time: 2m
        exp_samples:
          - {labels: '{alertname="RedistintoTooFewCopies", shard="c"}', value: 1}
      - expr: *firing
        eval_time: 16m
        exp_samples:
          - {labels: '{alertname="RedistintoCopyOutOfSync", shard="b"}', value: 1}
          - {labels: '{alertname="RedistintoShardDown", shard="c"}', value: 1}

  - name: A disk fails, and is mended
    interval: 1m
    input_series:
      - {series: 'redistinto_instance_disk_failing{job="redistinto", name="a"}', values: 0 1 1 1 0}
      - {series: 'redistinto_instance_disk_failing{job="redistinto", name="b"}', values: 0x4}
    promql_expr_test:
      - expr: *firing
        eval_time: 1m
        exp_samples: []
      - expr: *firing
        eval_time: 3m
        exp_samples:
          - {labels: '{alertname="RedistintoDiskFailing", name="a"}', value: 1}
      - expr: *firing
        eval_time: 4m
        exp_samples: []

  - name: Values are set aside, and recovered
    interval: 1m
    input_series:
      - {series: 'redistinto_instance_set_aside_values{job="redistinto", name="a"}', values: 0 12 0}
    promql_expr_test:
      - expr: *firing
        eval_time: 0m
        exp_samples: []
      - expr: *firing
        eval_time: 1m
        exp_samples:
          - {labels: '{alertname="RedistintoValuesSetAside", name="a"}', value: 1}
      - expr: *firing
        eval_time: 2m
        exp_samples: []

  - name: A full store is an alarm, and a full cache is not
    interval: 1m
    input_series:
      - {series: 'redistinto_instance_memory_bytes{job="redistinto", name="a"}', values: 800x4 950x9}
      - {series: 'redistinto_instance_memory_bytes{job="redistinto", name="b"}', values: 1000x14}
      - {series: 'redistinto_instance_max_memory_bytes{job="redistinto", name="a"}', values: 1000x14}
      - {series: 'redistinto_instance_max_memory_bytes{job="redistinto", name="b"}', values: 1000x14}
      - {series: 'redistinto_instance_policy{job="redistinto", name="a", replace="none"}', values: 1x14}
      - {series: 'redistinto_instance_policy{job="redistinto", name="b", replace="any"}', values: 1x14}
    promql_expr_test:
      - expr: *firing
        eval_time: 6m
        exp_samples: []
      - expr: *firing
        eval_time: 11m
        exp_samples:
          - {labels: '{alertname="RedistintoMemoryNearlyFull", name="a"}', value: 1}

  - name: The first refused write counts, and so does a later one
    interval: 1m
    input_series:
      - {series: 'redistinto_errors_total{job="redistinto", code="no_space"}', values: _ _ 1x9 2x9}
      - {series: 'redistinto_errors_total{job="redistinto", code="key_locked"}', values: 0+1x20}
    promql_expr_test:
      - expr: *firing
        eval_time: 1m
        exp_samples: []
      - expr: *firing
        eval_time: 2m
        exp_samples:
          - {labels: '{alertname="RedistintoNoSpace"}', value: 1}
      - expr: *firing
        eval_time: 10m
        exp_samples: []
      - expr: *firing
        eval_time: 13m
        exp_samples:
          - {labels: '{alertname="RedistintoNoSpace"}', value: 1}
