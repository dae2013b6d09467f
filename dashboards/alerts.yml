# Each alert has an entry under its name in docs/monitoring.md.
groups:
  - name: mcx
    rules:
      - alert: McxDown
        expr: up{job=~"mcx-relay|mcx-keyctl|mcx-recorder"} == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: The process does not answer Prometheus.
          runbook: docs/monitoring.md#mcxdown

      - alert: McxRelayNotReady
        expr: mcx_relay_ready == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: The relay takes no new calls.
          runbook: docs/monitoring.md#mcxrelaynotready

      - alert: McxSidecarAway
        expr: mcx_sidecar_connected == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: The relay has no sidecar, so nobody can join or leave a call.
          runbook: docs/monitoring.md#mcxsidecaraway

      - alert: McxWorkerBusy
        expr: rate(mcx_worker_cpu_seconds_total[2m]) > 0.8
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: A worker is near its limit.
          runbook: docs/monitoring.md#mcxworkerbusy

      - alert: McxForwardingSlow
        expr: histogram_quantile(0.99, sum by (instance, le) (rate(mcx_forwarding_delay_seconds_bucket[2m]))) > 0.01
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: One packet in a hundred spends over 10 ms in the relay.
          runbook: docs/monitoring.md#mcxforwardingslow

      - alert: McxPacketsLost
        expr: sum by (instance, reason) (rate(mcx_packets_dropped_total{reason=~"overloaded|send_failed|socket_overflow"}[2m])) > 1
        for: 3m
        labels: { severity: critical }
        annotations:
          summary: The relay or its host is losing packets.
          runbook: docs/monitoring.md#mcxpacketslost

      - alert: McxKeyMissing
        expr: sum by (instance, reason) (rate(mcx_packets_dropped_total{reason=~"unknown_key|key_not_active|key_expired|no_send_key"}[2m])) > 1
        for: 3m
        labels: { severity: critical }
        annotations:
          summary: Packets are dropped for want of a key.
          runbook: docs/monitoring.md#mcxkeymissing

      - alert: McxCannotSeal
        expr: sum by (instance, reason) (rate(mcx_packets_dropped_total{reason=~"index_exhausted|no_indexes|index_used|marks_full"}[2m])) > 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: The relay holds packets back rather than repeat a nonce.
          runbook: docs/monitoring.md#mcxcannotseal

      - alert: McxPacketsRefused
        expr: sum by (instance, reason) (rate(mcx_packets_dropped_total{reason=~"authentication|wrong_sender|replayed|reflected|key_revoked"}[2m])) > 10
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: Many packets fail their checks.
          runbook: docs/monitoring.md#mcxpacketsrefused

      - alert: McxPortsLow
        expr: mcx_relay_free_calls / (mcx_relay_free_calls + mcx_relay_calls) < 0.1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: Over nine tenths of the port range is taken.
          runbook: docs/monitoring.md#mcxportslow

      - alert: McxMarksAtRisk
        expr: mcx_marks_unsaved + mcx_marks_volatile > 0
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: A crash could lose the record of used packet indexes.
          runbook: docs/monitoring.md#mcxmarksatrisk

      - alert: McxStoreFailing
        expr: increase(mcx_store_failures_total[5m]) > 0 or ignoring (kind) mcx_trouble{kind="store_unwritable"} == 1
        labels: { severity: critical }
        annotations:
          summary: The store cannot be written, so changes are refused.
          runbook: docs/monitoring.md#mcxstorefailing

      - alert: McxNoIndexes
        expr: mcx_trouble{kind="no_indexes"} == 1
        for: 30s
        labels: { severity: critical }
        annotations:
          summary: Some members get no floor messages, for want of SRTCP indexes.
          runbook: docs/monitoring.md#mcxnoindexes

      - alert: McxAuditFailing
        expr: increase(mcx_audit_failures_total[5m]) > 0 or ignoring (kind) mcx_trouble{kind="audit_unwritable"} == 1
        labels: { severity: warning }
        annotations:
          summary: The audit log cannot be written.
          runbook: docs/monitoring.md#mcxauditfailing

      - alert: McxApiFailing
        expr: sum by (instance) (rate(mcx_api_requests_total{status="5xx"}[5m])) / sum by (instance) (rate(mcx_api_requests_total[5m])) > 0.05
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: Over one API request in twenty fails.
          runbook: docs/monitoring.md#mcxapifailing

      - alert: McxIdentityExpiring
        expr: mcx_identity_expiry_seconds < 3 * 86400
        for: 10m
        labels: { severity: critical }
        annotations:
          summary: Our identity keys last for less than three days.
          runbook: docs/monitoring.md#mcxidentityexpiring

      - alert: McxKeyExpiring
        expr: mcx_key_next_expiry_seconds{type!~"csk|pck"} < 86400
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: A key expires within a day and has no successor.
          runbook: docs/monitoring.md#mcxkeyexpiring

      - alert: McxClockStepped
        expr: mcx_trouble{kind="clock_step"} == 1
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: The host's clock has stepped, or disagrees with the store.
          runbook: docs/monitoring.md#mcxclockstepped

      - alert: McxKeyTableFull
        expr: mcx_trouble{kind="key_table_full"} == 1
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: The key table is nearly full.
          runbook: docs/monitoring.md#mcxkeytablefull

      - alert: McxMikeyRefused
        expr: sum by (instance, result) (increase(mcx_mikey_messages_total{result!~"added|repeated|revoked"}[10m])) > 10
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: MIKEY messages are being refused.
          runbook: docs/monitoring.md#mcxmikeyrefused

      - alert: McxKmsFailing
        expr: mcx_kms_failing == 1 or mcx_token_failing == 1
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: The KMS or the identity server cannot be used.
          runbook: docs/monitoring.md#mcxkmsfailing

      - alert: McxQuorumLost
        expr: mcx_cluster_quorum_lost == 1
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: This node reaches no quorum of etcd, so changes are refused.
          runbook: docs/monitoring.md#mcxquorumlost

      - alert: McxNodeFenced
        expr: mcx_cluster_fenced == 1
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: This node's relay may not send.
          runbook: docs/monitoring.md#mcxnodefenced

      - alert: McxNodeLost
        expr: mcx_cluster_nodes < max_over_time(mcx_cluster_nodes[1h])
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: The cluster has fewer nodes than within the last hour.
          runbook: docs/monitoring.md#mcxnodelost

      - alert: McxEtcdFull
        expr: mcx_trouble{kind="etcd_full"} == 1
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: etcd is at its quota, so changes are refused.
          runbook: docs/monitoring.md#mcxetcdfull

      - alert: McxEtcdNotCompacted
        expr: mcx_trouble{kind="etcd_not_compacted"} == 1
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: etcd refuses to discard its history, and will fill up.
          runbook: docs/monitoring.md#mcxetcdnotcompacted

      - alert: McxEtcdLoginOff
        expr: mcx_trouble{kind="etcd_login_off"} == 1
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: etcd lets anybody in, although the sidecar has a user for it.
          runbook: docs/monitoring.md#mcxetcdloginoff

      - alert: McxCallsRefused
        expr: mcx_trouble{kind="calls_refused"} == 1
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: A node has calls or legs that its relay refuses.
          runbook: docs/monitoring.md#mcxcallsrefused

      - alert: McxRecordsFailing
        expr: mcx_trouble{kind="records_failing"} == 1
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: The call records cannot be written.
          runbook: docs/monitoring.md#mcxrecordsfailing

      - alert: McxCallsNotRecorded
        expr: mcx_recorder_sidecars == 0 or mcx_recorder_calls_unjoined > 0
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: The recorder is missing calls.
          runbook: docs/monitoring.md#mcxcallsnotrecorded

      - alert: McxRecordingsFailing
        expr: increase(mcx_recorder_write_failures_total[5m]) > 0 or increase(mcx_recorder_packets_dropped_total[5m]) > 0
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: The recorder cannot store speech.
          runbook: docs/monitoring.md#mcxrecordingsfailing
