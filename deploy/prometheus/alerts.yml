# Alert rules for stickd. They expect its scrape job to be named stickd.
groups:
  - name: stickd
    rules:
      - alert: StickdDown
        expr: up{job="stickd"} == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: stickd at {{ $labels.instance }} does not answer
          description: Unless another sidecar serves them, its nodes limit by their own traffic alone.

      - alert: StickdMissing
        expr: absent(up{job="stickd"})
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: Prometheus knows no stickd
          description: The job stickd has no target, so no other alert here can fire.

      - alert: StickdNodeOutOfSync
        expr: stickd_peer_in_sync == 0
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.peer }} is away or lacks the fleet's sums"
          description: See stickd show peers. If the node is gone for good, run stickd forget peer.

      - alert: StickdNodeFlapping
        expr: increase(stickd_peer_reconnects_total[5m]) > 20
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.peer }} keeps reconnecting"
          description: Two nodes may share a name, or the link may be bad. The log says why each connection ended.

      - alert: StickdCallersRefused
        expr: rate(stickd_refused_connections_total[2m]) > 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: Callers are refused with {{ $labels.code }}
          description: If one is a node, its traffic is not in the sums. The log has its address.

      - alert: StickdTablesDiffer
        expr: stickd_table_mismatches > 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.table }} on {{ $labels.peer }} does not fit the fleet's ({{ $labels.code }})"
          description: That table or field may be left out of the sums. See stickd show peers.

      - alert: StickdTableNearlyFull
        expr: stickd_table_fill_ratio > 0.9
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.table }} is {{ $value | humanizePercentage }} full"
          description: At the cap, the entries nearest their end are evicted. Raise max-entries.

      - alert: StickdTooManyTables
        expr: stickd_tables_fill_ratio > 0.9
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $value | humanizePercentage }} of the limit on tables is in use"
          description: At the limit, unused tables are dropped or new ones ignored. See stickd show table.

      - alert: StickdMemoryNearlyFull
        expr: stickd_tables_memory_bytes / stickd_tables_memory_limit_bytes > 0.7
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: The tables hold {{ $value | humanizePercentage }} of max-memory
          description: Large tables evict from 80%. Raise max-memory, or the container's limit.

      - alert: StickdEvicting
        expr: increase(stickd_table_evictions_total[5m]) > 0
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.table }} is losing entries"
          description: Counters or bans end before their time. Raise max-entries or max-memory.

      - alert: StickdSumsLate
        expr: histogram_quantile(0.99, rate(stickd_propagation_seconds_bucket[5m])) > 0.1
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: Changes take {{ $value | humanizeDuration }} to leave stickd
          description: Limits act on old sums. Look at stickd's CPU and at each node's backlog.

      - alert: StickdStorageFailing
        expr: stickd_storage_healthy == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: stickd at {{ $labels.instance }} cannot write to its disk
          description: Merging goes on, but a crash now would lose updates.

      - alert: StickdStorageDamaged
        expr: stickd_storage_damaged_files > 0
        labels: { severity: warning }
        annotations:
          summary: stickd at {{ $labels.instance }} started with damaged files
          description: Some stored entries may be lost. The log names the files.

      - alert: StickdRedisDown
        expr: stickd_redis_up == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: stickd at {{ $labels.instance }} cannot reach Redis
          description: Its sums leave out new traffic at the other sites.

      - alert: StickdSidecarLagging
        expr: stickd_sidecar_lag_seconds > 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.sidecar }} is {{ $value | humanizeDuration }} behind"
          description: That site's traffic counts late here.

      # The median, since a sidecar that is replaced by one with a new ID briefly counts twice.
      - alert: StickdSidecarGone
        expr: stickd_sidecars < quantile_over_time(0.5, stickd_sidecars[1h])
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: stickd at {{ $labels.instance }} hears fewer sidecars than it did
          description: A site's new traffic is not in the sums. This ends after half an hour, even if it stays away.
