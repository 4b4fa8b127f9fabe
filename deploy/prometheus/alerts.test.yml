# Each alert has a healthy instance that must stay quiet, and a faulty one that must fire.
rule_files: [alerts.yml]
tests:
  - interval: 1m
    input_series:
      - { series: 'up{instance="healthy",job="scopegate"}', values: 1x30 }
      - { series: 'up{instance="faulty",job="scopegate"}', values: 0x30 }
    alert_rule_test:
      - alertname: ScopegateDown
        eval_time: 20m
        exp_alerts:
          - exp_labels: { instance: faulty, severity: critical, job: scopegate }
            exp_annotations:
              summary: The process cannot be scraped.
  - interval: 1m
    input_series:
      - { series: 'scopegate_feed_evidence_pending{instance="healthy"}', values: 1x30 0x120 }
      - { series: 'scopegate_feed_evidence_pending{instance="faulty"}', values: 1x150 }
    alert_rule_test:
      - alertname: ScopegateEvidencePending
        eval_time: 130m
        exp_alerts:
          - exp_labels: { instance: faulty, severity: warning }
            exp_annotations:
              summary: The gateway has not finished checking its first snapshot. Its log says why.
  - interval: 1m
    input_series:
      - { series: 'scopegate_feed_connected{instance="healthy"}', values: 1x30 }
      - { series: 'scopegate_feed_connected{instance="faulty"}', values: 0x30 }
    alert_rule_test:
      - alertname: ScopegateFeedDisconnected
        eval_time: 20m
        exp_alerts:
          - exp_labels: { instance: faulty, severity: warning }
            exp_annotations:
              summary: The gateway is not following the trust feed, so revocations do not reach it.
  - interval: 1m
    input_series:
      - { series: 'scopegate_trust_confirmed_timestamp_seconds{instance="healthy"}', values: 0+60x30 }
      - { series: 'scopegate_trust_confirmed_timestamp_seconds{instance="faulty"}', values: 0x30 }
    alert_rule_test:
      - alertname: ScopegateTrustStale
        eval_time: 20m
        exp_alerts:
          - exp_labels: { instance: faulty, severity: critical }
            exp_annotations:
              summary: No signed heartbeat for 15 minutes. The gateway stops serving at max_staleness.
  - interval: 1m
    input_series:
      - { series: 'scopegate_feed_rejected_total{instance="healthy"}', values: 3x30 }
      - { series: 'scopegate_feed_rejected_total{instance="faulty"}', values: 0+1x30 }
    alert_rule_test:
      - alertname: ScopegateFeedRejected
        eval_time: 20m
        exp_alerts:
          - exp_labels: { instance: faulty, severity: warning }
            exp_annotations:
              summary: The gateway refused a message of the trust feed.
  - interval: 1m
    input_series:
      - { series: 'scopegate_log_split_view{instance="healthy"}', values: 0x30 }
      - { series: 'scopegate_log_split_view{instance="faulty"}', values: 1x30 }
    alert_rule_test:
      - alertname: ScopegateSplitView
        eval_time: 20m
        exp_alerts:
          - exp_labels: { instance: faulty, severity: critical }
            exp_annotations:
              summary: The control plane's log is not the one that the gateway followed.
  - interval: 1m
    input_series:
      - { series: 'scopegate_database_losses{instance="healthy"}', values: 0x30 }
      - { series: 'scopegate_database_losses{instance="faulty"}', values: 1x30 }
    alert_rule_test:
      - alertname: ScopegateDatabaseLoss
        eval_time: 20m
        exp_alerts:
          - exp_labels: { instance: faulty, severity: critical }
            exp_annotations:
              summary: The database has lost commits. Run `scopegate doctor`.
  - interval: 1m
    input_series:
      - { series: 'scopegate_log_witnesses_ahead{instance="healthy"}', values: 0x30 }
      - { series: 'scopegate_log_witnesses_ahead{instance="faulty"}', values: 1x30 }
    alert_rule_test:
      - alertname: ScopegateWitnessesAhead
        eval_time: 20m
        exp_alerts:
          - exp_labels: { instance: faulty, severity: critical }
            exp_annotations:
              summary: A witness has cosigned more than the log holds.
  - interval: 1m
    input_series:
      - { series: 'scopegate_api_unlogged_certificates_total{instance="healthy"}', values: 0x30 }
      - { series: 'scopegate_api_unlogged_certificates_total{instance="faulty"}', values: 0+1x30 }
    alert_rule_test:
      - alertname: ScopegateUnloggedCertificate
        eval_time: 20m
        exp_alerts:
          - exp_labels: { instance: faulty, severity: critical }
            exp_annotations:
              summary: A certificate that the CA signed is missing from the log. The CA's key may be stolen.
  - interval: 1m
    input_series:
      - { series: 'scopegate_reloads_total{instance="healthy",result="failed"}', values: 1x30 }
      - { series: 'scopegate_reloads_total{instance="faulty",result="failed"}', values: _x15 1x15 }
    alert_rule_test:
      - alertname: ScopegateReloadFailed
        eval_time: 20m
        exp_alerts:
          - exp_labels: { instance: faulty, severity: warning, result: failed }
            exp_annotations:
              summary: A reload failed, and the last good setup is still in force.
  - interval: 1m
    input_series:
      - { series: 'scopegate_upstream_healthy_servers{instance="healthy",upstream="default"}', values: 1x30 }
      - { series: 'scopegate_upstream_healthy_servers{instance="faulty",upstream="default"}', values: 0x30 }
    alert_rule_test:
      - alertname: ScopegateUpstreamDown
        eval_time: 20m
        exp_alerts:
          - exp_labels: { instance: faulty, severity: critical, upstream: default }
            exp_annotations:
              summary: An upstream has no healthy server.
  - interval: 1m
    input_series:
      - { series: 'scopegate_certificate_expiry_timestamp_seconds{instance="healthy"}', values: 345600x30 }
      - { series: 'scopegate_certificate_expiry_timestamp_seconds{instance="faulty"}', values: 172800x30 }
      - { series: 'scopegate_certificate_lifetime_seconds{instance="faulty"}', values: 2592000x30 }
      - { series: 'scopegate_certificate_expiry_timestamp_seconds{instance="daily"}', values: 43200x30 }
      - { series: 'scopegate_certificate_lifetime_seconds{instance="daily"}', values: 86400x30 }
    alert_rule_test:
      - alertname: ScopegateGatewayCertificateExpiring
        eval_time: 20m
        exp_alerts:
          - exp_labels: { instance: faulty, severity: warning }
            exp_annotations:
              summary: The gateway's certificate has not renewed itself, and expires within 3 days.
  - interval: 1m
    input_series:
      - { series: 'scopegate_server_certificate_expiry_timestamp_seconds{instance="healthy"}', values: 1296000x30 }
      - { series: 'scopegate_server_certificate_expiry_timestamp_seconds{instance="faulty"}', values: 1123200x30 }
      - { series: 'scopegate_server_certificate_expiry_timestamp_seconds{instance="six-day"}', values: 259200x30 }
      - { series: 'scopegate_server_certificate_lifetime_seconds{instance="six-day"}', values: 518400x30 }
      - { series: 'scopegate_server_certificate_expiry_timestamp_seconds{instance="late"}', values: 86400x30 }
      - { series: 'scopegate_server_certificate_lifetime_seconds{instance="late"}', values: 518400x30 }
    alert_rule_test:
      - alertname: ScopegateServerCertificateExpiring
        eval_time: 20m
        exp_alerts:
          - exp_labels: { instance: faulty, severity: warning }
            exp_annotations:
              summary: One of gateway.certificates expires within 14 days.
          - exp_labels: { instance: late, severity: warning }
            exp_annotations:
              summary: One of gateway.certificates expires within 14 days.
  - interval: 1m
    input_series:
      - { series: 'scopegate_ca_expiry_timestamp_seconds{instance="healthy"}', values: 10454400x30 }
      - { series: 'scopegate_ca_expiry_timestamp_seconds{instance="faulty"}', values: 10281600x30 }
    alert_rule_test:
      - alertname: ScopegateCaExpiring
        eval_time: 20m
        exp_alerts:
          - exp_labels: { instance: faulty, severity: warning }
            exp_annotations:
              summary: The CA expires within 120 days.
  - interval: 1m
    input_series:
      - { series: 'scopegate_record_entries_lost_total{instance="healthy"}', values: 0x30 }
      - { series: 'scopegate_record_entries_lost_total{instance="faulty"}', values: 0+1x30 }
    alert_rule_test:
      - alertname: ScopegateRecordsLost
        eval_time: 20m
        exp_alerts:
          - exp_labels: { instance: faulty, severity: critical }
            exp_annotations:
              summary: Entries of conversation records found no room in the spool.
  - interval: 1m
    input_series:
      - { series: 'scopegate_log_lines_dropped_total{instance="healthy"}', values: 0x30 }
      - { series: 'scopegate_log_lines_dropped_total{instance="faulty"}', values: 0+1x30 }
    alert_rule_test:
      - alertname: ScopegateDecisionLogDropped
        eval_time: 20m
        exp_alerts:
          - exp_labels: { instance: faulty, severity: warning }
            exp_annotations:
              summary: Lines of the decision log were dropped, because its reader is slow.
