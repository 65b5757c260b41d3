# Alert rules for the metrics of "keyward metrics". docs/monitoring.md explains them.
groups:
  - name: keyward
    rules:
      - alert: KeywardDown
        expr: keyward_up == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: Keyward is stopped, locked or not answering. Run keyward doctor.
      - alert: KeywardMetricsStale
        expr: absent(keyward_up) or time() - keyward_scrape_timestamp_seconds > 600
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: Keyward's metrics are missing or old. Check what runs keyward metrics.
      - alert: KeywardDeviceLost
        expr: keyward_device_up == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: Keyward cannot sign, so nobody can log in. keyward status says why.
      - alert: KeywardStoreFailing
        expr: keyward_store_up == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: Keyward's store is full or cannot commit, so every login is denied. keyward status says why.
      - alert: KeywardStoreDamaged
        expr: keyward_store_damaged == 1
        labels: {severity: critical}
        annotations:
          summary: Keyward's database is damaged. keyward store check says where.
      - alert: KeywardClockBehind
        expr: keyward_clock_lead_seconds > 5
        labels: {severity: critical}
        annotations:
          summary: The system's clock went back. Correct it, or run keyward clock reset.
      - alert: KeywardDiskLow
        expr: keyward_disk_free_bytes < 512 * 1024 * 1024
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Less than 512 MiB are free beside Keyward's database.
      - alert: KeywardStoreFilling
        expr: keyward_store_used_bytes / (keyward_store_limit_bytes > 0) > 0.7
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Keyward's database has used 70% of etcd's quota or of its disk. Make room before logins are refused.
      - alert: KeywardOverloaded
        expr: sum without (route) (rate(keyward_requests_total{code="overloaded"}[5m])) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Keyward is turning requests away.
      - alert: KeywardLoginsFailing
        expr: >
          sum without (code) (rate(keyward_requests_total{route="POST /v1/authenticate",code="authentication_failed"}[10m])) > 0.1
          and sum without (code) (rate(keyward_requests_total{route="POST /v1/authenticate",code="authentication_failed"}[10m]))
          > sum without (code) (rate(keyward_requests_total{route="POST /v1/authenticate",code="ok"}[10m]))
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: More logins fail than succeed. See keyward audit search.
      - alert: KeywardCertificateExpiring
        expr: keyward_certificate_expiry_timestamp_seconds - time() < 30 * 86400
        labels: {severity: warning}
        annotations:
          summary: The certificate of key {{ $labels.key }} ends within 30 days.
      - alert: KeywardBackupOld
        expr: time() - keyward_backup_timestamp_seconds > 2 * 86400
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: Keyward has no backup from the last two days.
      - alert: KeywardCheckpointOld
        expr: keyward_audit_unsigned_events > 0 and time() - keyward_checkpoint_timestamp_seconds > 3600
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: Audit events are waiting for a signed checkpoint.
      - alert: KeywardOutboxStuck
        expr: keyward_outbox_messages > 0 and time() - keyward_outbox_oldest_timestamp_seconds > 3600
        labels: {severity: warning}
        annotations:
          summary: Notices and alerts are not being delivered. Check keyward notify.
      - alert: KeywardDirectoryStopped
        expr: keyward_directory_up == 0
        labels: {severity: critical}
        annotations:
          summary: The directory is no longer followed, so leavers keep their access. See keyward directory status.
      - alert: KeywardAlertOpen
        expr: keyward_alerts_open > 0
        labels: {severity: warning}
        annotations:
          summary: Keyward has raised {{ $labels.kind }}. See keyward alert list.
