# Example Prometheus rules. They assume that one job, "slotwise", scrapes /metrics of the control
# plane and of every router.
groups:
  - name: slotwise
    rules:
      - alert: SlotwiseProcessDown
        expr: up{job="slotwise"} == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} does not answer"

      - alert: SlotwiseControlPlaneHalted
        expr: slotwise_control_plane_halted == 1
        labels: { severity: critical }
        annotations:
          summary: The control plane refuses to act; its log says how to recover

      - alert: SlotwiseShardDown
        expr: slotwise_shard_up == 0 and slotwise_shard_slots > 0
        for: 15s
        labels: { severity: critical }
        annotations:
          summary: "Shard {{ $labels.shard }} is down, and its keys with it"

      - alert: SlotwiseShardNearlyFull
        expr: slotwise_shard_memory_used_bytes / slotwise_shard_memory_limit_bytes > 0.9
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "Shard {{ $labels.shard }} is at {{ $value | humanizePercentage }} of maxmemory"

      - alert: SlotwiseReplicaBehind
        expr: slotwise_replica_up == 0 or slotwise_replica_lag_seconds > 10
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: "Replica {{ $labels.replica }} of {{ $labels.shard }} is down or behind"

      - alert: SlotwiseRouterSilent
        expr: slotwise_routers{state="down"} > 0
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: "Routers out of touch with the control plane: {{ $value }}"

      - alert: SlotwiseSlotsHeld
        expr: min_over_time(slotwise_router_held_slots[1m]) > 0 and changes(slotwise_router_epoch[1m]) == 0
        labels: { severity: critical }
        annotations:
          summary: "A hand-over has held slots on {{ $labels.instance }} for a minute"

      - alert: SlotwiseErrors
        expr: >
          sum by (shard) (rate(slotwise_router_errors_total[5m]))
          / sum by (shard) (rate(slotwise_router_requests_total[5m])) > 0.01
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $value | humanizePercentage }} of the requests to {{ $labels.shard }} fail"

      - alert: SlotwiseSlowRequests
        expr: >
          histogram_quantile(0.99, sum by (le, shard) (
            rate(slotwise_router_request_duration_seconds_bucket{command=~"get|set|hget|hset"}[5m])
          )) > 0.05
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "The p99 of simple commands on {{ $labels.shard }} is {{ $value | humanizeDuration }}"

      - alert: SlotwiseMigrationStalled
        expr: >
          slotwise_migrations{state="running"} > 0
          and on (instance) increase(slotwise_migration_keys_total[15m]) == 0
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: A running migration moves no keys; `slotwise migration list` shows its error

      # The control plane's own judgements of the traffic. PATCH /api/v1/settings has their thresholds.
      - alert: SlotwiseTraffic
        expr: slotwise_alerts{kind=~"hotspot|imbalance|hit_ratio_drop"} > 0
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: "The control plane reports {{ $labels.kind }}; `slotwise status` has the details"
