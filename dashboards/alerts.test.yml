# promtool test rules dashboards/alerts.test.yml
# In each test, instance a has the fault and instance b comes close or is healthy.
rule_files: [alerts.yml]
tests:
  - interval: 1m
    input_series:
      - { series: 'up{instance="a",job="mcx-relay"}', values: 0x30 }
      - { series: 'up{instance="b",job="mcx-relay"}', values: 1x30 }
    alert_rule_test:
      - { alertname: McxDown, eval_time: 0m }
      - alertname: McxDown
        eval_time: 25m
        exp_alerts:
          - exp_labels: { instance: "a", severity: "critical", job: "mcx-relay" }
            exp_annotations:
              summary: The process does not answer Prometheus.
              runbook: docs/monitoring.md#mcxdown

  - interval: 1m
    input_series:
      - { series: 'mcx_relay_ready{instance="a"}', values: 0x30 }
      - { series: 'mcx_relay_ready{instance="b"}', values: 1x30 }
    alert_rule_test:
      - { alertname: McxRelayNotReady, eval_time: 0m }
      - alertname: McxRelayNotReady
        eval_time: 25m
        exp_alerts:
          - exp_labels: { instance: "a", severity: "critical" }
            exp_annotations:
              summary: The relay takes no new calls.
              runbook: docs/monitoring.md#mcxrelaynotready

  - interval: 1m
    input_series:
      - { series: 'mcx_sidecar_connected{instance="a"}', values: 0x30 }
      - { series: 'mcx_sidecar_connected{instance="b"}', values: 1x30 }
    alert_rule_test:
      - { alertname: McxSidecarAway, eval_time: 0m }
      - alertname: McxSidecarAway
        eval_time: 25m
        exp_alerts:
          - exp_labels: { instance: "a", severity: "critical" }
            exp_annotations:
              summary: The relay has no sidecar, so nobody can join or leave a call.
              runbook: docs/monitoring.md#mcxsidecaraway

  - interval: 1m
    input_series:
      - { series: 'mcx_worker_cpu_seconds_total{instance="a",worker="0"}', values: 0+55x30 }
      - { series: 'mcx_worker_cpu_seconds_total{instance="b",worker="0"}', values: 0+30x30 }
    alert_rule_test:
      - { alertname: McxWorkerBusy, eval_time: 0m }
      - alertname: McxWorkerBusy
        eval_time: 25m
        exp_alerts:
          - exp_labels: { instance: "a", severity: "warning", worker: "0" }
            exp_annotations:
              summary: A worker is near its limit.
              runbook: docs/monitoring.md#mcxworkerbusy

  - interval: 1m
    input_series:
      - { series: 'mcx_forwarding_delay_seconds_bucket{instance="a",le="0.01"}', values: 0+90x30 }
      - { series: 'mcx_forwarding_delay_seconds_bucket{instance="b",le="0.01"}', values: 0+100x30 }
      - { series: 'mcx_forwarding_delay_seconds_bucket{instance="a",le="0.025"}', values: 0+100x30 }
      - { series: 'mcx_forwarding_delay_seconds_bucket{instance="b",le="0.025"}', values: 0+100x30 }
      - { series: 'mcx_forwarding_delay_seconds_bucket{instance="a",le="+Inf"}', values: 0+100x30 }
      - { series: 'mcx_forwarding_delay_seconds_bucket{instance="b",le="+Inf"}', values: 0+100x30 }
    alert_rule_test:
      - { alertname: McxForwardingSlow, eval_time: 0m }
      - alertname: McxForwardingSlow
        eval_time: 25m
        exp_alerts:
          - exp_labels: { instance: "a", severity: "warning" }
            exp_annotations:
              summary: One packet in a hundred spends over 10 ms in the relay.
              runbook: docs/monitoring.md#mcxforwardingslow

  - interval: 1m
    input_series:
      - { series: 'mcx_packets_dropped_total{instance="a",reason="send_failed"}', values: 0+600x30 }
      - { series: 'mcx_packets_dropped_total{instance="b",reason="send_failed"}', values: 7+1x30 }
    alert_rule_test:
      - { alertname: McxPacketsLost, eval_time: 0m }
      - alertname: McxPacketsLost
        eval_time: 25m
        exp_alerts:
          - exp_labels: { instance: "a", severity: "critical", reason: "send_failed" }
            exp_annotations:
              summary: The relay or its host is losing packets.
              runbook: docs/monitoring.md#mcxpacketslost

  - interval: 1m
    input_series:
      - { series: 'mcx_packets_dropped_total{instance="a",reason="unknown_key"}', values: 0+600x30 }
      - { series: 'mcx_packets_dropped_total{instance="b",reason="unknown_key"}', values: 7+1x30 }
    alert_rule_test:
      - { alertname: McxKeyMissing, eval_time: 0m }
      - alertname: McxKeyMissing
        eval_time: 25m
        exp_alerts:
          - exp_labels: { instance: "a", severity: "critical", reason: "unknown_key" }
            exp_annotations:
              summary: Packets are dropped for want of a key.
              runbook: docs/monitoring.md#mcxkeymissing

  - interval: 1m
    input_series:
      - { series: 'mcx_packets_dropped_total{instance="a",reason="no_indexes"}', values: 0+1x30 }
      - { series: 'mcx_packets_dropped_total{instance="b",reason="no_indexes"}', values: 7x30 }
    alert_rule_test:
      - { alertname: McxCannotSeal, eval_time: 0m }
      - alertname: McxCannotSeal
        eval_time: 25m
        exp_alerts:
          - exp_labels: { instance: "a", severity: "critical", reason: "no_indexes" }
            exp_annotations:
              summary: The relay holds packets back rather than repeat a nonce.
              runbook: docs/monitoring.md#mcxcannotseal

  - interval: 1m
    input_series:
      - { series: 'mcx_packets_dropped_total{instance="a",reason="authentication"}', values: 0+3000x30 }
      - { series: 'mcx_packets_dropped_total{instance="b",reason="authentication"}', values: 0+60x30 }
    alert_rule_test:
      - { alertname: McxPacketsRefused, eval_time: 0m }
      - alertname: McxPacketsRefused
        eval_time: 25m
        exp_alerts:
          - exp_labels: { instance: "a", severity: "warning", reason: "authentication" }
            exp_annotations:
              summary: Many packets fail their checks.
              runbook: docs/monitoring.md#mcxpacketsrefused

  - interval: 1m
    input_series:
      - { series: 'mcx_relay_free_calls{instance="a"}', values: 5x30 }
      - { series: 'mcx_relay_free_calls{instance="b"}', values: 50x30 }
      - { series: 'mcx_relay_calls{instance="a"}', values: 95x30 }
      - { series: 'mcx_relay_calls{instance="b"}', values: 95x30 }
    alert_rule_test:
      - { alertname: McxPortsLow, eval_time: 0m }
      - alertname: McxPortsLow
        eval_time: 25m
        exp_alerts:
          - exp_labels: { instance: "a", severity: "warning" }
            exp_annotations:
              summary: Over nine tenths of the port range is taken.
              runbook: docs/monitoring.md#mcxportslow

  - interval: 1m
    input_series:
      - { series: 'mcx_marks_unsaved{instance="a"}', values: 1x30 }
      - { series: 'mcx_marks_volatile{instance="a"}', values: 0x30 }
      - { series: 'mcx_marks_unsaved{instance="b"}', values: 0x30 }
      - { series: 'mcx_marks_volatile{instance="b"}', values: 0x30 }
    alert_rule_test:
      - { alertname: McxMarksAtRisk, eval_time: 0m }
      - alertname: McxMarksAtRisk
        eval_time: 25m
        exp_alerts:
          - exp_labels: { instance: "a", severity: "warning" }
            exp_annotations:
              summary: A crash could lose the record of used packet indexes.
              runbook: docs/monitoring.md#mcxmarksatrisk

  - interval: 1m
    input_series:
      - { series: 'mcx_store_failures_total{instance="a"}', values: 0+1x30 }
      - { series: 'mcx_store_failures_total{instance="b"}', values: 3x30 }
      - { series: 'mcx_trouble{instance="c",kind="store_unwritable"}', values: 0 1x30 }
    alert_rule_test:
      - { alertname: McxStoreFailing, eval_time: 0m }
      - alertname: McxStoreFailing
        eval_time: 25m
        exp_alerts:
          - exp_labels: { instance: "a", severity: "critical" }
            exp_annotations:
              summary: The store cannot be written, so changes are refused.
              runbook: docs/monitoring.md#mcxstorefailing
          - exp_labels: { instance: "c", kind: "store_unwritable", severity: "critical" }
            exp_annotations:
              summary: The store cannot be written, so changes are refused.
              runbook: docs/monitoring.md#mcxstorefailing

  - interval: 1m
    input_series:
      - { series: 'mcx_trouble{instance="a",kind="no_indexes"}', values: 1x30 }
      - { series: 'mcx_trouble{instance="b",kind="no_indexes"}', values: 0x30 }
    alert_rule_test:
      - { alertname: McxNoIndexes, eval_time: 0m }
      - alertname: McxNoIndexes
        eval_time: 25m
        exp_alerts:
          - exp_labels: { instance: "a", kind: "no_indexes", severity: "critical" }
            exp_annotations:
              summary: Some members get no floor messages, for want of SRTCP indexes.
              runbook: docs/monitoring.md#mcxnoindexes

  - interval: 1m
    input_series:
      - { series: 'mcx_audit_failures_total{instance="a"}', values: 0+1x30 }
      - { series: 'mcx_audit_failures_total{instance="b"}', values: 3x30 }
    alert_rule_test:
      - { alertname: McxAuditFailing, eval_time: 0m }
      - alertname: McxAuditFailing
        eval_time: 25m
        exp_alerts:
          - exp_labels: { instance: "a", severity: "warning" }
            exp_annotations:
              summary: The audit log cannot be written.
              runbook: docs/monitoring.md#mcxauditfailing

  - interval: 1m
    input_series:
      - { series: 'mcx_api_requests_total{instance="a",status="5xx"}', values: 0+20x30 }
      - { series: 'mcx_api_requests_total{instance="b",status="5xx"}', values: 0+1x30 }
      - { series: 'mcx_api_requests_total{instance="a",status="2xx"}', values: 0+100x30 }
      - { series: 'mcx_api_requests_total{instance="b",status="2xx"}', values: 0+100x30 }
    alert_rule_test:
      - { alertname: McxApiFailing, eval_time: 0m }
      - alertname: McxApiFailing
        eval_time: 25m
        exp_alerts:
          - exp_labels: { instance: "a", severity: "warning" }
            exp_annotations:
              summary: Over one API request in twenty fails.
              runbook: docs/monitoring.md#mcxapifailing

  - interval: 1m
    input_series:
      - { series: 'mcx_identity_expiry_seconds{instance="a"}', values: 90000x30 }
      - { series: 'mcx_identity_expiry_seconds{instance="b"}', values: 900000x30 }
    alert_rule_test:
      - { alertname: McxIdentityExpiring, eval_time: 0m }
      - alertname: McxIdentityExpiring
        eval_time: 25m
        exp_alerts:
          - exp_labels: { instance: "a", severity: "critical" }
            exp_annotations:
              summary: Our identity keys last for less than three days.
              runbook: docs/monitoring.md#mcxidentityexpiring

  - interval: 1m
    input_series:
      - { series: 'mcx_key_next_expiry_seconds{instance="a",type="gmk"}', values: 9000x30 }
      - { series: 'mcx_key_next_expiry_seconds{instance="b",type="gmk"}', values: 900000x30 }
      - { series: 'mcx_key_next_expiry_seconds{instance="a",type="csk"}', values: 60x30 }
      - { series: 'mcx_key_next_expiry_seconds{instance="b",type="csk"}', values: 60x30 }
    alert_rule_test:
      - { alertname: McxKeyExpiring, eval_time: 0m }
      - alertname: McxKeyExpiring
        eval_time: 25m
        exp_alerts:
          - exp_labels: { instance: "a", severity: "warning", type: "gmk" }
            exp_annotations:
              summary: A key expires within a day and has no successor.
              runbook: docs/monitoring.md#mcxkeyexpiring

  - interval: 1m
    input_series:
      - { series: 'mcx_trouble{instance="a", kind="clock_step"}', values: 1x30 }
      - { series: 'mcx_trouble{instance="b", kind="clock_step"}', values: 0x30 }
    alert_rule_test:
      - { alertname: McxClockStepped, eval_time: 0m }
      - alertname: McxClockStepped
        eval_time: 5m
        exp_alerts:
          - exp_labels: { instance: "a", kind: "clock_step", severity: "warning" }
            exp_annotations:
              summary: The host's clock has stepped, or disagrees with the store.
              runbook: docs/monitoring.md#mcxclockstepped

  - interval: 1m
    input_series:
      - { series: 'mcx_trouble{instance="a", kind="key_table_full"}', values: 1x30 }
      - { series: 'mcx_trouble{instance="b", kind="key_table_full"}', values: 0x30 }
    alert_rule_test:
      - { alertname: McxKeyTableFull, eval_time: 0m }
      - alertname: McxKeyTableFull
        eval_time: 5m
        exp_alerts:
          - exp_labels: { instance: "a", kind: "key_table_full", severity: "warning" }
            exp_annotations:
              summary: The key table is nearly full.
              runbook: docs/monitoring.md#mcxkeytablefull

  - interval: 1m
    input_series:
      - { series: 'mcx_mikey_messages_total{instance="a",result="stale"}', values: 0+5x30 }
      - { series: 'mcx_mikey_messages_total{instance="b",result="stale"}', values: 4x30 }
      - { series: 'mcx_mikey_messages_total{instance="a",result="added"}', values: 0+50x30 }
      - { series: 'mcx_mikey_messages_total{instance="b",result="added"}', values: 0+50x30 }
    alert_rule_test:
      - { alertname: McxMikeyRefused, eval_time: 0m }
      - alertname: McxMikeyRefused
        eval_time: 25m
        exp_alerts:
          - exp_labels: { instance: "a", severity: "warning", result: "stale" }
            exp_annotations:
              summary: MIKEY messages are being refused.
              runbook: docs/monitoring.md#mcxmikeyrefused

  - interval: 1m
    input_series:
      - { series: 'mcx_kms_failing{instance="a"}', values: 0x30 }
      - { series: 'mcx_kms_failing{instance="b"}', values: 0x30 }
      - { series: 'mcx_token_failing{instance="a"}', values: 1x30 }
      - { series: 'mcx_token_failing{instance="b"}', values: 0x30 }
    alert_rule_test:
      - { alertname: McxKmsFailing, eval_time: 0m }
      - alertname: McxKmsFailing
        eval_time: 25m
        exp_alerts:
          - exp_labels: { instance: "a", severity: "warning" }
            exp_annotations:
              summary: The KMS or the identity server cannot be used.
              runbook: docs/monitoring.md#mcxkmsfailing

  - interval: 1m
    input_series:
      - { series: 'mcx_cluster_quorum_lost{instance="a"}', values: 1x30 }
      - { series: 'mcx_cluster_quorum_lost{instance="b"}', values: 0x30 }
    alert_rule_test:
      - { alertname: McxQuorumLost, eval_time: 0m }
      - alertname: McxQuorumLost
        eval_time: 25m
        exp_alerts:
          - exp_labels: { instance: "a", severity: "critical" }
            exp_annotations:
              summary: This node reaches no quorum of etcd, so changes are refused.
              runbook: docs/monitoring.md#mcxquorumlost

  - interval: 1m
    input_series:
      - { series: 'mcx_cluster_fenced{instance="a"}', values: 1x30 }
      - { series: 'mcx_cluster_fenced{instance="b"}', values: 0x30 }
    alert_rule_test:
      - { alertname: McxNodeFenced, eval_time: 0m }
      - alertname: McxNodeFenced
        eval_time: 25m
        exp_alerts:
          - exp_labels: { instance: "a", severity: "critical" }
            exp_annotations:
              summary: This node's relay may not send.
              runbook: docs/monitoring.md#mcxnodefenced

  - interval: 1m
    input_series:
      - { series: 'mcx_cluster_nodes{instance="a"}', values: 3x5 2x25 }
      - { series: 'mcx_cluster_nodes{instance="b"}', values: 2x5 3x25 }
    alert_rule_test:
      - { alertname: McxNodeLost, eval_time: 0m }
      - alertname: McxNodeLost
        eval_time: 25m
        exp_alerts:
          - exp_labels: { instance: "a", severity: "warning" }
            exp_annotations:
              summary: The cluster has fewer nodes than within the last hour.
              runbook: docs/monitoring.md#mcxnodelost

  - interval: 1m
    input_series:
      - { series: 'mcx_trouble{instance="a", kind="etcd_full"}', values: 1x30 }
      - { series: 'mcx_trouble{instance="b", kind="etcd_full"}', values: 0x30 }
    alert_rule_test:
      - { alertname: McxEtcdFull, eval_time: 0m }
      - alertname: McxEtcdFull
        eval_time: 5m
        exp_alerts:
          - exp_labels: { instance: "a", kind: "etcd_full", severity: "critical" }
            exp_annotations:
              summary: etcd is at its quota, so changes are refused.
              runbook: docs/monitoring.md#mcxetcdfull

  - interval: 1m
    input_series:
      - { series: 'mcx_trouble{instance="a", kind="etcd_not_compacted"}', values: 1x30 }
      - { series: 'mcx_trouble{instance="b", kind="etcd_not_compacted"}', values: 0x30 }
    alert_rule_test:
      - { alertname: McxEtcdNotCompacted, eval_time: 0m }
      - alertname: McxEtcdNotCompacted
        eval_time: 5m
        exp_alerts:
          - exp_labels: { instance: "a", kind: "etcd_not_compacted", severity: "warning" }
            exp_annotations:
              summary: etcd refuses to discard its history, and will fill up.
              runbook: docs/monitoring.md#mcxetcdnotcompacted

  - interval: 1m
    input_series:
      - { series: 'mcx_trouble{instance="a", kind="etcd_login_off"}', values: 1x30 }
      - { series: 'mcx_trouble{instance="b", kind="etcd_login_off"}', values: 0x30 }
    alert_rule_test:
      - { alertname: McxEtcdLoginOff, eval_time: 0m }
      - alertname: McxEtcdLoginOff
        eval_time: 5m
        exp_alerts:
          - exp_labels: { instance: "a", kind: "etcd_login_off", severity: "warning" }
            exp_annotations:
              summary: etcd lets anybody in, although the sidecar has a user for it.
              runbook: docs/monitoring.md#mcxetcdloginoff

  - interval: 1m
    input_series:
      - { series: 'mcx_trouble{instance="a", kind="calls_refused"}', values: 1x30 }
      - { series: 'mcx_trouble{instance="b", kind="calls_refused"}', values: 0x30 }
    alert_rule_test:
      - { alertname: McxCallsRefused, eval_time: 0m }
      - alertname: McxCallsRefused
        eval_time: 5m
        exp_alerts:
          - exp_labels: { instance: "a", kind: "calls_refused", severity: "critical" }
            exp_annotations:
              summary: A node has calls or legs that its relay refuses.
              runbook: docs/monitoring.md#mcxcallsrefused

  - interval: 1m
    input_series:
      - { series: 'mcx_trouble{instance="a", kind="records_failing"}', values: 1x30 }
      - { series: 'mcx_trouble{instance="b", kind="records_failing"}', values: 0x30 }
    alert_rule_test:
      - { alertname: McxRecordsFailing, eval_time: 0m }
      - alertname: McxRecordsFailing
        eval_time: 5m
        exp_alerts:
          - exp_labels: { instance: "a", kind: "records_failing", severity: "warning" }
            exp_annotations:
              summary: The call records cannot be written.
              runbook: docs/monitoring.md#mcxrecordsfailing

  - interval: 1m
    input_series:
      - { series: 'mcx_recorder_calls_unjoined{instance="a"}', values: 1x30 }
      - { series: 'mcx_recorder_calls_unjoined{instance="b"}', values: 0x30 }
    alert_rule_test:
      - { alertname: McxCallsNotRecorded, eval_time: 0m }
      - alertname: McxCallsNotRecorded
        eval_time: 5m
        exp_alerts:
          - exp_labels: { instance: "a", severity: "warning" }
            exp_annotations:
              summary: The recorder is missing calls.
              runbook: docs/monitoring.md#mcxcallsnotrecorded

  - interval: 1m
    input_series:
      - { series: 'mcx_recorder_write_failures_total{instance="a"}', values: 0+1x30 }
      - { series: 'mcx_recorder_write_failures_total{instance="b"}', values: 0x30 }
    alert_rule_test:
      - { alertname: McxRecordingsFailing, eval_time: 0m }
      - alertname: McxRecordingsFailing
        eval_time: 5m
        exp_alerts:
          - exp_labels: { instance: "a", severity: "warning" }
            exp_annotations:
              summary: The recorder cannot store speech.
              runbook: docs/monitoring.md#mcxrecordingsfailing
