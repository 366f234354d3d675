groups:
  - name: slotwise
    rules:
      - alert: RedisClusterDown
        expr: max by (namespace, redis_cluster) (redis_cluster_state) == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "No member of {{ $labels.namespace }}/{{ $labels.redis_cluster }} serves."
      - alert: RedisClusterBlocked
        expr: slotwise_cluster_blocked == 1
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.redis_cluster }} waits for you. Its status says why."
      - alert: RedisClusterDegraded
        expr: slotwise_cluster_degraded == 1 and slotwise_cluster_blocked == 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.redis_cluster }} has not recovered."
      - alert: RedisClusterAtRisk
        expr: slotwise_cluster_at_risk == 1
        for: 1h
        labels: {severity: info}
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.redis_cluster }} would be harmed by one loss."
      - alert: RedisMemberSilent
        expr: redis_up{redis_cluster!=""} == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.pod }} is busy with one command."
      - alert: RedisReplicaOutOfSync
        expr: redis_master_link_up{redis_cluster!=""} == 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.pod }} does not follow its primary."
      - alert: RedisMemoryNearlyFull
        expr: >-
          redis_memory_used_bytes / (redis_memory_max_bytes{redis_cluster!=""} > 0) > 0.9
          unless increase(redis_evicted_keys_total[1h]) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.pod }} is near its maxmemory, and evicts nothing."
      - alert: RedisCannotSave
        expr: >-
          redis_aof_last_write_status{redis_cluster!=""} == 0
          or redis_rdb_last_bgsave_status{redis_cluster!=""} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.pod }} cannot write to its volume."
      - alert: RedisRefusesConnections
        expr: increase(redis_rejected_connections_total{redis_cluster!=""}[5m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.pod }} is at its maxclients."
      - alert: SlotwiseOperatorAbsent
        expr: absent(slotwise_operator_leader == 1)
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: No operator acts. Clusters serve and fail over, but nothing repairs them.
