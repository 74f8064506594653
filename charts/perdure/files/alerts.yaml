# A Prometheus rule file. docs/guide/monitoring.md#with-plain-prometheus has the labels that it expects, and
# docs/reference/alerts.md has a runbook entry for each alert.
# What belongs to a whole cache is aggregated, so that a new leader or primary does not restart the `for` clock.
groups:
  - name: perdure-service
    rules:
      - alert: PerdureCacheNotReady
        expr: max by (namespace, cache) (perdure_cache_condition{condition="Ready"}) == 0
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.cache }} is not Ready"
      - alert: PerdureWaitingForData
        expr: max by (namespace, cache) (perdure_cache_condition{condition="Ready", reason="DataMissing"}) == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.cache }} waits, because starting would lose data"
      - alert: PerdureNoPrimary
        expr: max by (namespace, cache) (perdure_primary) == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "No pod of {{ $labels.namespace }}/{{ $labels.cache }} takes writes"
      - alert: PerdureServerDown
        expr: max by (namespace, cache, pod) (redis_up{job="perdure-cache"}) == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The server in {{ $labels.namespace }}/{{ $labels.pod }} does not answer"
      - alert: PerdureFrequentFailovers
        expr: sum by (namespace, cache) (increase(perdure_failovers_total[1h])) >= 3
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.cache }} failed over three times or more within an hour"
      - alert: PerdureLossyFailover
        # A later promotion sets the series to 0, and must not end the alert.
        expr: time() - max by (namespace, cache) (max_over_time(perdure_cache_lossy_failover_timestamp_seconds[1h])) < 3600
        labels: {severity: critical}
        annotations:
          summary: "A new primary of {{ $labels.namespace }}/{{ $labels.cache }} may lack acknowledged writes"
      - alert: PerdureWritesSetAside
        expr: max by (namespace, cache, pod) (perdure_set_aside_files) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.pod }} has set aside writes that its primary lacked"
      - alert: PerdureNotReplicated
        expr: max by (namespace, cache) (perdure_cache_condition{condition="Replicated"}) == 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.cache }} has fewer replicas in sync than its spec asks for"
      - alert: PerdureReplicaBehind
        expr: >-
          max by (namespace, cache, pod) (perdure_replication_lag_bytes) > 16 * 2^20
          or max by (namespace, cache, pod) (redis_master_link_up{job="perdure-cache"}) == 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Replication at {{ $labels.namespace }}/{{ $labels.pod }} is cut, or more than 16 MiB behind"
      - alert: PerdureMemoryFull
        expr: >-
          max by (namespace, cache) (
            redis_memory_used_bytes{job="perdure-cache"} / (redis_memory_max_bytes{job="perdure-cache"} > 0)
          ) > 0.9
          unless sum by (namespace, cache) (increase(redis_evicted_keys_total{job="perdure-cache"}[1h])) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.cache }} uses {{ $value | humanizePercentage }} of maxmemory, and evicts nothing"
      - alert: PerdureSettingsNotApplied
        expr: max by (namespace, cache, pod) (perdure_settings_applied) == 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "A part of the spec is not in force in {{ $labels.namespace }}/{{ $labels.pod }}"

  - name: perdure-disk
    rules:
      - alert: PerdureLoadFailed
        expr: max by (namespace, cache, pod) (perdure_load_failed) == 1
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "The server in {{ $labels.namespace }}/{{ $labels.pod }} refuses its data files"
      - alert: PerdurePersistenceFailing
        expr: >-
          max by (namespace, cache, pod) (redis_aof_last_write_status{job="perdure-cache"}) == 0
          or max by (namespace, cache, pod) (redis_rdb_last_bgsave_status{job="perdure-cache"}) == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.pod }} cannot write its log or its snapshot"
      - alert: PerdureDiskSlow
        expr: >-
          max by (namespace, cache, pod) (rate(perdure_fsync_seconds_total[5m]) / rate(perdure_fsyncs_total[5m])) > 0.5
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "An fsync in {{ $labels.namespace }}/{{ $labels.pod }} takes {{ $value | humanizeDuration }}"
      - alert: PerdureVolumeFilling
        # The trend alone would fire between any two rewrites of a busy log.
        expr: >-
          min by (namespace, cache, pod) (
            perdure_volume_free_bytes / perdure_volume_size_bytes < 0.2
            or (perdure_volume_free_bytes / perdure_volume_size_bytes < 0.4
              and predict_linear(perdure_volume_free_bytes[6h], 24 * 3600) < 0)
          )
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "The volume of {{ $labels.namespace }}/{{ $labels.pod }} is filling: {{ $value | humanizePercentage }} is free"
      - alert: PerdureVolumeFull
        expr: >-
          min by (namespace, cache, pod) (perdure_volume_free_bytes / perdure_volume_size_bytes) < 0.05
          or max by (namespace, cache, pod) (perdure_volume_full) == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "The volume of {{ $labels.namespace }}/{{ $labels.pod }} is full, or nearly"
      - alert: PerdureRewriteBlocked
        expr: >-
          max by (namespace, cache, pod) (perdure_rewrite_waiting{reason=~"noRoom|failed"}) == 1
          or max by (namespace, cache, pod) (redis_aof_last_bgrewrite_status{job="perdure-cache"}) == 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.pod }} cannot rewrite its log, which keeps growing"

  - name: perdure-backups
    rules:
      - alert: PerdureTargetDown
        expr: min by (namespace, cache, target) (perdure_target_up) == 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.cache }} cannot use its target {{ $labels.target }}"
      - alert: PerdureArchiveLagging
        # A target that has yet to join up with the log reports no lag, which counts as an endless one.
        expr: max by (namespace, cache, target) (perdure_archive_lag_seconds or perdure_archive_pending_bytes + Inf) > 60
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The archive of {{ $labels.namespace }}/{{ $labels.cache }} on {{ $labels.target }} lags by {{ $value | humanizeDuration }}"
      - alert: PerdureArchiveShared
        expr: max by (namespace, cache, target) (perdure_archive_other_writers) > 0
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: "Another running cache writes to the archive of {{ $labels.namespace }}/{{ $labels.cache }} on {{ $labels.target }}"
      - alert: PerdureBackupsNotCurrent
        expr: max by (namespace, cache) (perdure_cache_condition{condition="BackupsCurrent", reason!="NoTargets"}) == 0
        for: 30m
        labels: {severity: critical}
        annotations:
          summary: "A target of {{ $labels.namespace }}/{{ $labels.cache }} lacks the backup that it should hold"
      - alert: PerdureDrillFailed
        # The operator reports a cluster's drills, and the sidecar those of `perdure run`.
        expr: min by (namespace, cache, target) (perdure_cache_drill_passed or perdure_drill_passed) == 0
        labels: {severity: critical}
        annotations:
          summary: "A trial restore of {{ $labels.namespace }}/{{ $labels.cache }} from {{ $labels.target }} failed"

  - name: perdure-monitoring
    rules:
      - alert: PerdureMetricsAbsent
        expr: >-
          max by (namespace, cache) (perdure_cache_instances)
          unless count by (namespace, cache) (redis_up{job="perdure-cache"})
            >= max by (namespace, cache) (perdure_cache_instances)
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Not every pod of {{ $labels.namespace }}/{{ $labels.cache }} reports metrics"
      - alert: PerdureOperatorAbsent
        expr: absent(perdure_operator_leader == 1)
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: No Perdure operator reports that it leads
      - alert: PerdureReconcileErrors
        expr: sum by (kind) (rate(perdure_operator_reconciles_total{result="error"}[5m])) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "The operator keeps failing to reconcile a {{ $labels.kind }}"
