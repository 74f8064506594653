# Cases for `promtool test rules`. Values are a minute apart. Each alert is seen both quiet and firing.
rule_files: [../../charts/perdure/files/alerts.yaml]
tests:
  - name: "PerdureCacheNotReady: a change of reason does not restart the clock"
    interval: 1m
    input_series:
      - series: 'perdure_cache_condition{namespace="shop", cache="carts", condition="Ready", reason="Starting"}'
        values: 0x4 stale
      - series: 'perdure_cache_condition{namespace="shop", cache="carts", condition="Ready", reason="PodFailing"}'
        values: _x5 0x20
      - series: 'perdure_cache_condition{namespace="shop", cache="well", condition="Ready", reason="Serving"}'
        values: 1x25
      - series: 'perdure_cache_condition{namespace="shop", cache="well", condition="Durable", reason="PersistenceOff"}'
        values: 0x25
    promql_expr_test:
      - expr: &PerdureCacheNotReady >-
          sum without (alertname, alertstate) (ALERTS{alertname="PerdureCacheNotReady", alertstate="firing"})
        eval_time: 9m
        exp_samples: []
      - expr: *PerdureCacheNotReady
        eval_time: 10m
        exp_samples:
          - {labels: '{namespace="shop", cache="carts", severity="critical"}', value: 1}

  - name: "PerdureWaitingForData: for that reason only, until the cache serves"
    interval: 1m
    input_series:
      - series: 'perdure_cache_condition{namespace="shop", cache="carts", condition="Ready", reason="DataMissing"}'
        values: 0x4 stale
      - series: 'perdure_cache_condition{namespace="shop", cache="slow", condition="Ready", reason="Restoring"}'
        values: 0x9
    promql_expr_test:
      - expr: &PerdureWaitingForData >-
          sum without (alertname, alertstate) (ALERTS{alertname="PerdureWaitingForData", alertstate="firing"})
        eval_time: 1m
        exp_samples: []
      - expr: *PerdureWaitingForData
        eval_time: 2m
        exp_samples:
          - {labels: '{namespace="shop", cache="carts", severity="critical"}', value: 1}
      - {expr: *PerdureWaitingForData, eval_time: 6m, exp_samples: []}

  - name: "PerdureNoPrimary: a failover is no outage, but waiting for a primary is"
    interval: 1m
    input_series:
      - series: 'perdure_primary{job="perdure-cache", namespace="shop", cache="carts", pod="carts-0"}'
        values: 1 1 0x10
      - series: 'perdure_primary{job="perdure-cache", namespace="shop", cache="carts", pod="carts-1"}'
        values: 0 0 0 1 1 0x7
    promql_expr_test:
      - expr: &PerdureNoPrimary >-
          sum without (alertname, alertstate) (ALERTS{alertname="PerdureNoPrimary", alertstate="firing"})
        eval_time: 4m
        exp_samples: []
      - expr: *PerdureNoPrimary
        eval_time: 7m
        exp_samples:
          - {labels: '{namespace="shop", cache="carts", severity="critical"}', value: 1}

  - name: "PerdureServerDown: another exporter's Redis is not ours"
    interval: 1m
    input_series:
      - {series: 'redis_up{job="perdure-cache", namespace="shop", cache="carts", pod="carts-0"}', values: 1 0x10}
      - {series: 'redis_up{job="perdure-cache", namespace="shop", cache="carts", pod="carts-1"}', values: 1x11}
      - {series: 'redis_up{job="redis", namespace="shop", pod="old"}', values: 0x11}
    promql_expr_test:
      - expr: &PerdureServerDown >-
          sum without (alertname, alertstate) (ALERTS{alertname="PerdureServerDown", alertstate="firing"})
        eval_time: 5m
        exp_samples: []
      - expr: *PerdureServerDown
        eval_time: 6m
        exp_samples:
          - {labels: '{namespace="shop", cache="carts", pod="carts-0", severity="warning"}', value: 1}

  - name: "PerdureFrequentFailovers: it counts over all pods, and ends an hour later"
    interval: 1m
    input_series:
      - series: 'perdure_failovers_total{job="perdure-cache", namespace="shop", cache="carts", pod="carts-0"}'
        values: 0x69 1x19 2x90
      - series: 'perdure_failovers_total{job="perdure-cache", namespace="shop", cache="carts", pod="carts-1"}'
        values: 0x79 1x100
    promql_expr_test:
      - expr: &PerdureFrequentFailovers >-
          sum without (alertname, alertstate) (ALERTS{alertname="PerdureFrequentFailovers", alertstate="firing"})
        eval_time: 85m
        exp_samples: []
      - expr: *PerdureFrequentFailovers
        eval_time: 91m
        exp_samples:
          - {labels: '{namespace="shop", cache="carts", severity="warning"}', value: 1}
      - {expr: *PerdureFrequentFailovers, eval_time: 140m, exp_samples: []}

  - name: "PerdureLossyFailover: for an hour, even if a lossless promotion follows"
    interval: 1m
    input_series:
      - series: 'perdure_cache_lossy_failover_timestamp_seconds{namespace="shop", cache="carts"}'
        values: _x5 300x4 stale
      - series: 'perdure_cache_lossy_failover_timestamp_seconds{namespace="shop", cache="past"}'
        values: -9000x70
    promql_expr_test:
      - expr: &PerdureLossyFailover >-
          sum without (alertname, alertstate) (ALERTS{alertname="PerdureLossyFailover", alertstate="firing"})
        eval_time: 4m
        exp_samples: []
      - expr: *PerdureLossyFailover
        eval_time: 5m
        exp_samples:
          - {labels: '{namespace="shop", cache="carts", severity="critical"}', value: 1}
      - expr: *PerdureLossyFailover
        eval_time: 64m
        exp_samples:
          - {labels: '{namespace="shop", cache="carts", severity="critical"}', value: 1}
      - {expr: *PerdureLossyFailover, eval_time: 66m, exp_samples: []}

  - name: "PerdureWritesSetAside: until the files are removed"
    interval: 1m
    input_series:
      - series: 'perdure_set_aside_files{namespace="shop", cache="carts", pod="carts-0"}'
        values: 0 1 2 0
    promql_expr_test:
      - expr: &PerdureWritesSetAside >-
          sum without (alertname, alertstate) (ALERTS{alertname="PerdureWritesSetAside", alertstate="firing"})
        eval_time: 0m
        exp_samples: []
      - expr: *PerdureWritesSetAside
        eval_time: 1m
        exp_samples:
          - {labels: '{namespace="shop", cache="carts", pod="carts-0", severity="warning"}', value: 1}
      - {expr: *PerdureWritesSetAside, eval_time: 3m, exp_samples: []}

  - name: "PerdureNotReplicated: a rolling change is over sooner"
    interval: 1m
    input_series:
      - series: 'perdure_cache_condition{namespace="shop", cache="carts", condition="Replicated", reason="ReplicasBehind"}'
        values: 0x35
      - series: 'perdure_cache_condition{namespace="shop", cache="rolled", condition="Replicated", reason="ReplicasBehind"}'
        values: 0x9 stale
      - series: 'perdure_cache_condition{namespace="shop", cache="rolled", condition="Replicated", reason="InSync"}'
        values: _x10 1x25
    promql_expr_test:
      - expr: &PerdureNotReplicated >-
          sum without (alertname, alertstate) (ALERTS{alertname="PerdureNotReplicated", alertstate="firing"})
        eval_time: 29m
        exp_samples: []
      - expr: *PerdureNotReplicated
        eval_time: 30m
        exp_samples:
          - {labels: '{namespace="shop", cache="carts", severity="warning"}', value: 1}

  - name: "PerdureReplicaBehind: by lag, or by a link that is down"
    interval: 1m
    input_series:
      - series: 'perdure_replication_lag_bytes{job="perdure-cache", namespace="shop", cache="carts", pod="carts-0"}'
        values: 4096x12
      - series: 'perdure_replication_lag_bytes{job="perdure-cache", namespace="shop", cache="carts", pod="carts-1"}'
        values: 20000000x12
      - series: 'redis_master_link_up{job="perdure-cache", namespace="shop", cache="carts", pod="carts-0"}'
        values: 1x12
      - series: 'redis_master_link_up{job="perdure-cache", namespace="shop", cache="carts", pod="carts-2"}'
        values: 0x12
    promql_expr_test:
      - expr: &PerdureReplicaBehind >-
          sum without (alertname, alertstate) (ALERTS{alertname="PerdureReplicaBehind", alertstate="firing"})
        eval_time: 9m
        exp_samples: []
      - expr: *PerdureReplicaBehind
        eval_time: 10m
        exp_samples:
          - {labels: '{namespace="shop", cache="carts", pod="carts-1", severity="warning"}', value: 1}
          - {labels: '{namespace="shop", cache="carts", pod="carts-2", severity="warning"}', value: 1}

  - name: "PerdureMemoryFull: not for a cache that evicts, or has no limit"
    interval: 1m
    input_series:
      - {series: 'redis_memory_used_bytes{job="perdure-cache", namespace="shop", cache="carts"}', values: 80x4 95x15}
      - {series: 'redis_memory_max_bytes{job="perdure-cache", namespace="shop", cache="carts"}', values: 100x20}
      - {series: 'redis_evicted_keys_total{job="perdure-cache", namespace="shop", cache="carts"}', values: 0x20}
      - {series: 'redis_memory_used_bytes{job="perdure-cache", namespace="shop", cache="lru"}', values: 80x4 95x15}
      - {series: 'redis_memory_max_bytes{job="perdure-cache", namespace="shop", cache="lru"}', values: 100x20}
      - {series: 'redis_evicted_keys_total{job="perdure-cache", namespace="shop", cache="lru"}', values: 0+5x20}
      - series: 'redis_memory_used_bytes{job="perdure-cache", namespace="shop", cache="unlimited"}'
        values: 80x4 95x15
      - {series: 'redis_memory_max_bytes{job="perdure-cache", namespace="shop", cache="unlimited"}', values: 0x20}
      - {series: 'redis_evicted_keys_total{job="perdure-cache", namespace="shop", cache="unlimited"}', values: 0x20}
    promql_expr_test:
      - expr: &PerdureMemoryFull >-
          sum without (alertname, alertstate) (ALERTS{alertname="PerdureMemoryFull", alertstate="firing"})
        eval_time: 14m
        exp_samples: []
      - expr: *PerdureMemoryFull
        eval_time: 15m
        exp_samples:
          - {labels: '{namespace="shop", cache="carts", severity="warning"}', value: 1}

  - name: "PerdureSettingsNotApplied: it ends when the spec is mended"
    interval: 1m
    input_series:
      - series: 'perdure_settings_applied{job="perdure-cache", namespace="shop", cache="carts", pod="carts-0"}'
        values: 0x16 1
    promql_expr_test:
      - expr: &PerdureSettingsNotApplied >-
          sum without (alertname, alertstate) (ALERTS{alertname="PerdureSettingsNotApplied", alertstate="firing"})
        eval_time: 14m
        exp_samples: []
      - expr: *PerdureSettingsNotApplied
        eval_time: 15m
        exp_samples:
          - {labels: '{namespace="shop", cache="carts", pod="carts-0", severity="warning"}', value: 1}
      - {expr: *PerdureSettingsNotApplied, eval_time: 17m, exp_samples: []}

  - name: "PerdureLoadFailed: only the pod that fails"
    interval: 1m
    input_series:
      - series: 'perdure_load_failed{job="perdure-cache", namespace="shop", cache="carts", pod="carts-0"}'
        values: 1x5
      - series: 'perdure_load_failed{job="perdure-cache", namespace="shop", cache="carts", pod="carts-1"}'
        values: 0x5
    promql_expr_test:
      - expr: &PerdureLoadFailed >-
          sum without (alertname, alertstate) (ALERTS{alertname="PerdureLoadFailed", alertstate="firing"})
        eval_time: 1m
        exp_samples: []
      - expr: *PerdureLoadFailed
        eval_time: 2m
        exp_samples:
          - {labels: '{namespace="shop", cache="carts", pod="carts-0", severity="critical"}', value: 1}

  - name: "PerdurePersistenceFailing: the log, or a snapshot"
    interval: 1m
    input_series:
      - series: 'redis_aof_last_write_status{job="perdure-cache", namespace="shop", cache="carts", pod="carts-0"}'
        values: 1 1 0x3
      - series: 'redis_rdb_last_bgsave_status{job="perdure-cache", namespace="shop", cache="carts", pod="carts-0"}'
        values: 1x5
      - series: 'redis_aof_last_write_status{job="perdure-cache", namespace="shop", cache="carts", pod="carts-1"}'
        values: 1x5
      - series: 'redis_rdb_last_bgsave_status{job="perdure-cache", namespace="shop", cache="carts", pod="carts-1"}'
        values: 1 1 0x3
    promql_expr_test:
      - expr: &PerdurePersistenceFailing >-
          sum without (alertname, alertstate) (ALERTS{alertname="PerdurePersistenceFailing", alertstate="firing"})
        eval_time: 2m
        exp_samples: []
      - expr: *PerdurePersistenceFailing
        eval_time: 3m
        exp_samples:
          - {labels: '{namespace="shop", cache="carts", pod="carts-0", severity="critical"}', value: 1}
          - {labels: '{namespace="shop", cache="carts", pod="carts-1", severity="critical"}', value: 1}

  - name: "PerdureDiskSlow: not for a disk that is busy, or idle"
    interval: 1m
    input_series:
      - series: 'perdure_fsync_seconds_total{job="perdure-cache", namespace="shop", cache="carts", pod="carts-0"}'
        values: 0+48x20
      - series: 'perdure_fsyncs_total{job="perdure-cache", namespace="shop", cache="carts", pod="carts-0"}'
        values: 0+60x20
      - series: 'perdure_fsync_seconds_total{job="perdure-cache", namespace="shop", cache="carts", pod="carts-1"}'
        values: 0+59x20
      - series: 'perdure_fsyncs_total{job="perdure-cache", namespace="shop", cache="carts", pod="carts-1"}'
        values: 0+60000x20
      - series: 'perdure_fsync_seconds_total{job="perdure-cache", namespace="shop", cache="carts", pod="carts-2"}'
        values: 9x20
      - series: 'perdure_fsyncs_total{job="perdure-cache", namespace="shop", cache="carts", pod="carts-2"}'
        values: 9x20
    promql_expr_test:
      - expr: &PerdureDiskSlow >-
          sum without (alertname, alertstate) (ALERTS{alertname="PerdureDiskSlow", alertstate="firing"})
        eval_time: 9m
        exp_samples: []
      - expr: *PerdureDiskSlow
        eval_time: 12m
        exp_samples:
          - {labels: '{namespace="shop", cache="carts", pod="carts-0", severity="warning"}', value: 1}

  - name: "PerdureVolumeFilling: low, or on its way there; not steady, nor still roomy"
    interval: 1m
    input_series:
      - series: 'perdure_volume_free_bytes{job="perdure-cache", namespace="shop", cache="carts", pod="carts-0"}'
        values: 150x30
      - series: 'perdure_volume_size_bytes{job="perdure-cache", namespace="shop", cache="carts", pod="carts-0"}'
        values: 1000x30
      - series: 'perdure_volume_free_bytes{job="perdure-cache", namespace="shop", cache="carts", pod="carts-1"}'
        values: 390-1x30
      - series: 'perdure_volume_size_bytes{job="perdure-cache", namespace="shop", cache="carts", pod="carts-1"}'
        values: 1000x30
      - series: 'perdure_volume_free_bytes{job="perdure-cache", namespace="shop", cache="carts", pod="carts-2"}'
        values: 300x30
      - series: 'perdure_volume_size_bytes{job="perdure-cache", namespace="shop", cache="carts", pod="carts-2"}'
        values: 1000x30
      - series: 'perdure_volume_free_bytes{job="perdure-cache", namespace="shop", cache="carts", pod="carts-3"}'
        values: 900-5x30
      - series: 'perdure_volume_size_bytes{job="perdure-cache", namespace="shop", cache="carts", pod="carts-3"}'
        values: 1000x30
    promql_expr_test:
      - expr: &PerdureVolumeFilling >-
          sum without (alertname, alertstate) (ALERTS{alertname="PerdureVolumeFilling", alertstate="firing"})
        eval_time: 14m
        exp_samples: []
      - expr: *PerdureVolumeFilling
        eval_time: 20m
        exp_samples:
          - {labels: '{namespace="shop", cache="carts", pod="carts-0", severity="warning"}', value: 1}
          - {labels: '{namespace="shop", cache="carts", pod="carts-1", severity="warning"}', value: 1}

  - name: "PerdureVolumeFull: by the free space, or by the sidecar's word"
    interval: 1m
    input_series:
      - series: 'perdure_volume_free_bytes{job="perdure-cache", namespace="shop", cache="carts", pod="carts-0"}'
        values: 100 40x3
      - series: 'perdure_volume_size_bytes{job="perdure-cache", namespace="shop", cache="carts", pod="carts-0"}'
        values: 1000x4
      - series: 'perdure_volume_full{job="perdure-cache", namespace="shop", cache="carts", pod="carts-0"}'
        values: 0x4
      - series: 'perdure_volume_free_bytes{job="perdure-cache", namespace="shop", cache="carts", pod="carts-1"}'
        values: 100x4
      - series: 'perdure_volume_size_bytes{job="perdure-cache", namespace="shop", cache="carts", pod="carts-1"}'
        values: 1000x4
      - series: 'perdure_volume_full{job="perdure-cache", namespace="shop", cache="carts", pod="carts-1"}'
        values: 0 1x3
    promql_expr_test:
      - expr: &PerdureVolumeFull >-
          sum without (alertname, alertstate) (ALERTS{alertname="PerdureVolumeFull", alertstate="firing"})
        eval_time: 1m
        exp_samples: []
      - expr: *PerdureVolumeFull
        eval_time: 2m
        exp_samples:
          - {labels: '{namespace="shop", cache="carts", pod="carts-0", severity="critical"}', value: 1}
          - {labels: '{namespace="shop", cache="carts", pod="carts-1", severity="critical"}', value: 1}

  - name: "PerdureRewriteBlocked: waiting for the time window is no fault"
    interval: 1m
    input_series:
      - series: 'perdure_rewrite_waiting{job="perdure-cache", namespace="shop", cache="carts", pod="carts-0", reason="noRoom"}'
        values: 1x20
      - series: 'perdure_rewrite_waiting{job="perdure-cache", namespace="shop", cache="carts", pod="carts-1", reason="noRoom"}'
        values: 0x20
      - series: 'perdure_rewrite_waiting{job="perdure-cache", namespace="shop", cache="carts", pod="carts-1", reason="window"}'
        values: 1x20
      - series: 'redis_aof_last_bgrewrite_status{job="perdure-cache", namespace="shop", cache="carts", pod="carts-2"}'
        values: 0x20
    promql_expr_test:
      - expr: &PerdureRewriteBlocked >-
          sum without (alertname, alertstate) (ALERTS{alertname="PerdureRewriteBlocked", alertstate="firing"})
        eval_time: 14m
        exp_samples: []
      - expr: *PerdureRewriteBlocked
        eval_time: 15m
        exp_samples:
          - {labels: '{namespace="shop", cache="carts", pod="carts-0", severity="warning"}', value: 1}
          - {labels: '{namespace="shop", cache="carts", pod="carts-2", severity="warning"}', value: 1}

  - name: "PerdureTargetDown: only that target, for the hour that it is down, whichever pod notices"
    interval: 1m
    input_series:
      - series: 'perdure_target_up{job="perdure-cache", namespace="shop", cache="carts", pod="carts-0", target="offsite"}'
        values: 1x70
      - series: 'perdure_target_up{job="perdure-cache", namespace="shop", cache="carts", pod="carts-1", target="offsite"}'
        values: 1 0x59 1x9
      - series: 'perdure_target_up{job="perdure-cache", namespace="shop", cache="carts", pod="carts-1", target="nearby"}'
        values: 1x70
    promql_expr_test:
      - expr: &PerdureTargetDown >-
          sum without (alertname, alertstate) (ALERTS{alertname="PerdureTargetDown", alertstate="firing"})
        eval_time: 10m
        exp_samples: []
      - expr: *PerdureTargetDown
        eval_time: 11m
        exp_samples:
          - {labels: '{namespace="shop", cache="carts", target="offsite", severity="warning"}', value: 1}
      - expr: *PerdureTargetDown
        eval_time: 60m
        exp_samples:
          - {labels: '{namespace="shop", cache="carts", target="offsite", severity="warning"}', value: 1}
      - {expr: *PerdureTargetDown, eval_time: 61m, exp_samples: []}

  - name: "PerdureArchiveLagging: a failover does not restart the clock"
    interval: 1m
    input_series:
      - series: 'perdure_archive_lag_seconds{job="perdure-cache", namespace="shop", cache="carts", pod="carts-0", target="offsite"}'
        values: 1+60x5 stale
      - series: 'perdure_archive_lag_seconds{job="perdure-cache", namespace="shop", cache="carts", pod="carts-1", target="offsite"}'
        values: _x6 361+60x9 1
      - series: 'perdure_archive_lag_seconds{job="perdure-cache", namespace="shop", cache="carts", pod="carts-1", target="slow"}'
        values: 0 60 120 180 240 0 60 120 180 240 0 60 120 180 240 0 60
    promql_expr_test:
      - expr: &PerdureArchiveLagging >-
          sum without (alertname, alertstate) (ALERTS{alertname="PerdureArchiveLagging", alertstate="firing"})
        eval_time: 10m
        exp_samples: []
      - expr: *PerdureArchiveLagging
        eval_time: 11m
        exp_samples:
          - {labels: '{namespace="shop", cache="carts", target="offsite", severity="warning"}', value: 1}
      - {expr: *PerdureArchiveLagging, eval_time: 16m, exp_samples: []}
    alert_rule_test:
      - alertname: PerdureArchiveLagging
        eval_time: 11m
        exp_alerts:
          - exp_labels: {namespace: shop, cache: carts, target: offsite, severity: warning}
            exp_annotations: {summary: The archive of shop/carts on offsite lags by 11m 1s}

  - name: "PerdureArchiveLagging: a target that never joined up with the log"
    interval: 1m
    input_series:
      - series: 'perdure_archive_pending_bytes{job="perdure-cache", namespace="shop", cache="carts", pod="carts-0", target="offsite"}'
        values: 0x12
      - series: 'perdure_archive_pending_bytes{job="perdure-cache", namespace="shop", cache="carts", pod="carts-0", target="nearby"}'
        values: 4096x12
      - series: 'perdure_archive_lag_seconds{job="perdure-cache", namespace="shop", cache="carts", pod="carts-0", target="nearby"}'
        values: 1x12
    promql_expr_test:
      - expr: *PerdureArchiveLagging
        eval_time: 9m
        exp_samples: []
      - expr: *PerdureArchiveLagging
        eval_time: 10m
        exp_samples:
          - {labels: '{namespace="shop", cache="carts", target="offsite", severity="warning"}', value: 1}

  - name: "PerdureArchiveShared: not for a cache that ran for a moment and was killed"
    interval: 1m
    input_series:
      - series: 'perdure_archive_other_writers{namespace="shop", cache="carts", pod="carts-0", target="offsite"}'
        values: 1x11 0
      - series: 'perdure_archive_other_writers{namespace="shop", cache="visited", pod="visited-0", target="offsite"}'
        values: 1x6 0x6
    promql_expr_test:
      - expr: &PerdureArchiveShared >-
          sum without (alertname, alertstate) (ALERTS{alertname="PerdureArchiveShared", alertstate="firing"})
        eval_time: 9m
        exp_samples: []
      - expr: *PerdureArchiveShared
        eval_time: 10m
        exp_samples:
          - {labels: '{namespace="shop", cache="carts", target="offsite", severity="critical"}', value: 1}
      - {expr: *PerdureArchiveShared, eval_time: 12m, exp_samples: []}

  - name: "PerdureBackupsNotCurrent: not for a cache without targets"
    interval: 1m
    input_series:
      - series: 'perdure_cache_condition{namespace="shop", cache="carts", condition="BackupsCurrent", reason="BackupOverdue"}'
        values: 0x35
      - series: 'perdure_cache_condition{namespace="shop", cache="scratch", condition="BackupsCurrent", reason="NoTargets"}'
        values: 0x35
      - series: 'perdure_cache_condition{namespace="shop", cache="well", condition="BackupsCurrent", reason="BackedUp"}'
        values: 1x35
    promql_expr_test:
      - expr: &PerdureBackupsNotCurrent >-
          sum without (alertname, alertstate) (ALERTS{alertname="PerdureBackupsNotCurrent", alertstate="firing"})
        eval_time: 29m
        exp_samples: []
      - expr: *PerdureBackupsNotCurrent
        eval_time: 30m
        exp_samples:
          - {labels: '{namespace="shop", cache="carts", severity="critical"}', value: 1}

  - name: "PerdureDrillFailed: at once, in a cluster or under perdure run, until one passes"
    interval: 1m
    input_series:
      - {series: 'perdure_cache_drill_passed{namespace="shop", cache="carts", target="offsite"}', values: 1 0 0 1}
      - {series: 'perdure_drill_passed{cache="local", target="disk"}', values: 1 1 0 1}
    promql_expr_test:
      - expr: &PerdureDrillFailed >-
          sum without (alertname, alertstate) (ALERTS{alertname="PerdureDrillFailed", alertstate="firing"})
        eval_time: 0m
        exp_samples: []
      - expr: *PerdureDrillFailed
        eval_time: 1m
        exp_samples:
          - {labels: '{namespace="shop", cache="carts", target="offsite", severity="critical"}', value: 1}
      - expr: *PerdureDrillFailed
        eval_time: 2m
        exp_samples:
          - {labels: '{namespace="shop", cache="carts", target="offsite", severity="critical"}', value: 1}
          - {labels: '{cache="local", target="disk", severity="critical"}', value: 1}
      - {expr: *PerdureDrillFailed, eval_time: 3m, exp_samples: []}

  - name: "PerdureMetricsAbsent: a cache that was never scraped, and a pod that is no more"
    interval: 1m
    input_series:
      - {series: 'perdure_cache_instances{namespace="shop", cache="carts"}', values: 2x20}
      - {series: 'perdure_cache_instances{namespace="shop", cache="unseen"}', values: 1x20}
      - {series: 'redis_up{job="perdure-cache", namespace="shop", cache="carts", pod="carts-0"}', values: 1x20}
      - {series: 'redis_up{job="perdure-cache", namespace="shop", cache="carts", pod="carts-1"}', values: 1x4 stale}
    promql_expr_test:
      - expr: &PerdureMetricsAbsent >-
          sum without (alertname, alertstate) (ALERTS{alertname="PerdureMetricsAbsent", alertstate="firing"})
        eval_time: 9m
        exp_samples: []
      - expr: *PerdureMetricsAbsent
        eval_time: 10m
        exp_samples:
          - {labels: '{namespace="shop", cache="unseen", severity="warning"}', value: 1}
      - expr: *PerdureMetricsAbsent
        eval_time: 15m
        exp_samples:
          - {labels: '{namespace="shop", cache="unseen", severity="warning"}', value: 1}
          - {labels: '{namespace="shop", cache="carts", severity="warning"}', value: 1}

  - name: "PerdureOperatorAbsent: a standby alone, and then no metrics at all"
    interval: 1m
    input_series:
      - {series: 'perdure_operator_leader{pod="a"}', values: 1x14 stale}
      - {series: 'perdure_operator_leader{pod="b"}', values: 0x29 stale}
    promql_expr_test:
      - expr: &PerdureOperatorAbsent >-
          sum without (alertname, alertstate) (ALERTS{alertname="PerdureOperatorAbsent", alertstate="firing"})
        eval_time: 24m
        exp_samples: []
      - expr: *PerdureOperatorAbsent
        eval_time: 25m
        exp_samples:
          - {labels: '{severity="warning"}', value: 1}
      - expr: *PerdureOperatorAbsent
        eval_time: 40m
        exp_samples:
          - {labels: '{severity="warning"}', value: 1}

  - name: "PerdureReconcileErrors: a stale copy is no error"
    interval: 1m
    input_series:
      - {series: 'perdure_operator_reconciles_total{kind="PersistentCache", result="error"}', values: 0+20x20}
      - {series: 'perdure_operator_reconciles_total{kind="CacheBackup", result="stale"}', values: 0+20x20}
    promql_expr_test:
      - expr: &PerdureReconcileErrors >-
          sum without (alertname, alertstate) (ALERTS{alertname="PerdureReconcileErrors", alertstate="firing"})
        eval_time: 14m
        exp_samples: []
      - expr: *PerdureReconcileErrors
        eval_time: 17m
        exp_samples:
          - {labels: '{kind="PersistentCache", severity="warning"}', value: 1}
