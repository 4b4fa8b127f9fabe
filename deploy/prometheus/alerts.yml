groups:
  - name: scopegate
    rules:
      - alert: ScopegateDown
        expr: up{job=~"scopegate.*"} == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: The process cannot be scraped.
      - alert: ScopegateFeedDisconnected
        expr: scopegate_feed_connected == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: The gateway is not following the trust feed, so revocations do not reach it.
      - alert: ScopegateEvidencePending
        expr: scopegate_feed_evidence_pending == 1
        for: 2h
        labels: { severity: warning }
        annotations:
          summary: The gateway has not finished checking its first snapshot. Its log says why.
      - alert: ScopegateTrustStale
        expr: time() - scopegate_trust_confirmed_timestamp_seconds > 15 * 60
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: No signed heartbeat for 15 minutes. The gateway stops serving at max_staleness.
      - alert: ScopegateFeedRejected
        expr: increase(scopegate_feed_rejected_total[10m]) > 0
        labels: { severity: warning }
        annotations:
          summary: The gateway refused a message of the trust feed.
      - alert: ScopegateSplitView
        expr: scopegate_log_split_view > 0
        labels: { severity: critical }
        annotations:
          summary: The control plane's log is not the one that the gateway followed.
      - alert: ScopegateDatabaseLoss
        expr: scopegate_database_losses > 0
        labels: { severity: critical }
        annotations:
          summary: The database has lost commits. Run `scopegate doctor`.
      - alert: ScopegateWitnessesAhead
        expr: scopegate_log_witnesses_ahead > 0
        labels: { severity: critical }
        annotations:
          summary: A witness has cosigned more than the log holds.
      - alert: ScopegateUnloggedCertificate
        expr: >-
          increase(scopegate_unlogged_certificates_total[10m]) > 0
          or increase(scopegate_api_unlogged_certificates_total[10m]) > 0
        labels: { severity: critical }
        annotations:
          summary: A certificate that the CA signed is missing from the log. The CA's key may be stolen.
      # The second half catches a series that first appears at 1.
      - alert: ScopegateReloadFailed
        expr: >-
          increase(scopegate_reloads_total{result="failed"}[10m]) > 0
          or (scopegate_reloads_total{result="failed"} > 0 unless scopegate_reloads_total{result="failed"} offset 10m)
        labels: { severity: warning }
        annotations:
          summary: A reload failed, and the last good setup is still in force.
      - alert: ScopegateUpstreamDown
        expr: scopegate_upstream_healthy_servers == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: An upstream has no healthy server.
      # A short-lived certificate is always near its end, so these two also go by its whole life.
      - alert: ScopegateGatewayCertificateExpiring
        expr: >-
          scopegate_certificate_expiry_timestamp_seconds - time() < 3 * 86400
          unless scopegate_certificate_expiry_timestamp_seconds - time() > scopegate_certificate_lifetime_seconds / 10
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: The gateway's certificate has not renewed itself, and expires within 3 days.
      - alert: ScopegateServerCertificateExpiring
        expr: >-
          scopegate_server_certificate_expiry_timestamp_seconds - time() < 14 * 86400
          unless scopegate_server_certificate_expiry_timestamp_seconds - time()
          > scopegate_server_certificate_lifetime_seconds / 5
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: One of gateway.certificates expires within 14 days.
      - alert: ScopegateCaExpiring
        expr: scopegate_ca_expiry_timestamp_seconds - time() < 120 * 86400
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: The CA expires within 120 days.
      - alert: ScopegateRecordsLost
        expr: increase(scopegate_record_entries_lost_total[10m]) > 0
        labels: { severity: critical }
        annotations:
          summary: Entries of conversation records found no room in the spool.
      - alert: ScopegateDecisionLogDropped
        expr: increase(scopegate_log_lines_dropped_total[10m]) > 0
        labels: { severity: warning }
        annotations:
          summary: Lines of the decision log were dropped, because its reader is slow.
