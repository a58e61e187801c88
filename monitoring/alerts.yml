# Prometheus alert rules for capcache. They assume that the scrape job is named "capcache".
groups:
  - name: capcache
    rules:
      - alert: CapcacheDown
        expr: up{job="capcache"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot be scraped"
          description: If the process has stopped, signalling passes only through a bypass.

      - alert: CapcacheLinkDown
        expr: capcache_port_link_up == 0
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: "The {{ $labels.port }} port of {{ $labels.instance }} has no link"
          description: Check the cable, the switch port and, for a VF, its physical function.

      - alert: CapcacheDroppingFrames
        expr: >
          sum without (port) (rate(capcache_port_missed_frames_total[5m]))
          + sum without (worker) (rate(capcache_tx_dropped_frames_total[5m])) > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} drops {{ $value | humanize }} frames a second"
          description: A queue was full. Add a core to dpdk.cores, or raise dpdk.descriptors.

      - alert: CapcacheAlarm
        expr: capcache_alarm{name!="radio_node_backoff"} == 1
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} has raised the alarm {{ $labels.name }}"
          description: "`capcache top` and the log give its cause."

      - alert: CapcacheRadioNodesBackedOff
        # Over an hour, since ordinary loss can back a healthy node off for a short time.
        expr: avg_over_time(capcache_alarm{name="radio_node_backoff"}[1h]) > 0.5
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Enriched messages from {{ $labels.instance }} keep harming radio nodes"
          description: The status page names them. Mend their paths, or cap them with enrich.max_octets.

      - alert: CapcacheNotReady
        expr: capcache_ready == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} is not ready"
          description: /readyz says what it waits for.

      - alert: CapcacheRestarting
        expr: changes(process_start_time_seconds{job="capcache"}[30m]) > 2
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has restarted {{ $value }} times in 30 minutes"
          description: "`journalctl -u capcache` gives the cause."

      - alert: CapcachePortErrors
        expr: rate(capcache_port_errors_total[5m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The {{ $labels.port }} port of {{ $labels.instance }} has errors"
          description: Check the cable, and that dpdk.receive_mtu is as large as the link's MTU.

      - alert: CapcacheOversizedFrames
        expr: rate(capcache_port_oversized_frames_total[5m]) > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "The {{ $labels.port }} port of {{ $labels.instance }} drops frames that are too long"
          description: Raise dpdk.receive_mtu, and for a VF the MTU of its physical port.

      - alert: CapcacheBadChecksums
        expr: >
          sum without (worker) (rate(capcache_bad_checksum_frames_total[5m]))
          > 0.01 * sum without (port) (rate(capcache_port_received_frames_total[5m]))
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Over 1% of the frames at {{ $labels.instance }} have a bad checksum"
          description: They teach nothing. On a tap, see tap.accept_bad_checksums.

      - alert: CapcacheOverloaded
        expr: sum without (worker) (rate(capcache_ring_full_total[5m])) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The rings between the workers of {{ $labels.instance }} overflow"
          description: Learning is being shed, which causes misses. Add a core to dpdk.cores.

      - alert: CapcacheLowHitRate
        expr: >
          rate(capcache_hits_total[15m]) < sum without (reason) (rate(capcache_misses_total[15m]))
          and sum without (reason) (rate(capcache_misses_total[15m])) > 1
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} misses more than it hits on {{ $labels.interface }}"
          description: "`capcache top` shows the reasons, and `capcache trace` explains one subscriber."

      - alert: CapcacheNearCapacity
        expr: sum without (worker) (capcache_subscribers) / capcache_capacity > 0.9
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} holds {{ $value | humanizePercentage }} of its capacity"
          description: At capacity the stalest records are evicted. Raise capacity.

      - alert: CapcacheEvicting
        expr: sum without (worker) (rate(capcache_records_evicted_total[5m])) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} evicts {{ $value | humanize }} records a second"
          description: Raise capacity or limits.capability_memory_mb, or look for a flooding radio node.

      - alert: CapcacheStoreNearlyFull
        expr: capcache_capability_bytes / capcache_capability_limit_bytes > 0.9
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "The capability store of {{ $labels.instance }} is {{ $value | humanizePercentage }} full"
          description: Raise limits.capability_memory_mb.

      - alert: CapcacheBuffersLow
        expr: capcache_mbufs_in_use / capcache_mbufs > 0.95
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has almost no free packet buffers"
          description: A port is not sending, or a worker cannot keep up.

      - alert: CapcacheLeftTracing
        expr: capcache_api_watchers > 0
        for: 1h
        labels: {severity: info}
        annotations:
          summary: "A client has streamed events from {{ $labels.instance }} for an hour"
          description: The workers are slower until it leaves.
