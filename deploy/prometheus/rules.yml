# The service's own health. docs/operating/runbook.md says what to do about each; rules_test.yml tests them with promtool.
groups:
  - name: sensieve
    rules:
      - alert: SensieveWorkerMissing
        expr: absent(sensieve_info{stage="content"}) or absent(sensieve_info{stage="context"})
        for: 2m
        labels: {severity: critical}
        annotations: {summary: "No {{ $labels.stage }} worker is running, so nothing is judged."}
      - alert: SensieveNotifyMissing  # delete this one if you consume the alerts in some other way
        expr: absent(sensieve_info{stage="notify"})
        for: 5m
        labels: {severity: critical}
        annotations: {summary: "No notify process is running, so no incident pages anybody."}
      - alert: SensieveProcessDown
        expr: up == 0 and on (job, instance) last_over_time(sensieve_info[1d])
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} does not answer."}
      - alert: SensieveRestarting
        expr: changes(process_start_time_seconds[15m]) > 2 and on (job, instance) sensieve_info
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} keeps restarting."}
      - alert: SensievePaused
        expr: sensieve_paused == 1
        for: 2m
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.instance }} is waiting for {{ $labels.server }}."}
      - alert: SensieveSourcePaused
        expr: sensieve_source_paused == 1
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "The source {{ $labels.source }} is not being read."}
      - alert: SensieveFallingBehind
        expr: sensieve_lag_records > 1000 and sensieve_lag_records > 60 * rate(sensieve_records_total[5m])
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} is more than a minute behind."}
      - alert: SensieveSourceFallingBehind
        expr: sensieve_source_lag_records > 1000 and sensieve_source_lag_records > 60 * rate(sensieve_source_records_total[5m])
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "The source {{ $labels.source }} is more than a minute behind."}
      - alert: SensieveNoReadings
        expr: sum(increase(sensieve_readings_total[2h])) == 0 and sum(increase(sensieve_readings_total[2h] offset 2h)) > 0
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "Readings have stopped for two hours."}
      - alert: SensieveRejecting
        expr: sensieve_rejected_share >= 0.1
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} rejects a tenth or more of its records."}
      - alert: SensieveNoCheckpoints
        expr: rate(sensieve_records_total[5m]) > 0 and rate(sensieve_checkpoint_seconds_count[5m]) == 0
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} reads, but saves nothing."}
      - alert: SensieveStateRebuilt
        expr: increase(sensieve_recoveries_total{cause=~"redis_lost|topic_recreated|truncated"}[15m]) > 0
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} has recovered from {{ $labels.cause }}."}
      - alert: SensieveRecordsLost
        expr: increase(sensieve_lost_records_total[15m]) > 0 or increase(sensieve_notify_lost_total[15m]) > 0
        labels: {severity: critical}
        annotations: {summary: "Retention removed records before {{ $labels.instance }} read them."}
      - alert: SensieveStraySensors
        expr: increase(sensieve_stray_sensors_total[1h]) > 0
        labels: {severity: warning}
        annotations: {summary: "Sensors turn up in more than one partition."}
      - alert: SensieveNotDelivering
        expr: sensieve_notify_failing == 1
        for: 2m
        labels: {severity: critical}
        annotations: {summary: "Alerts do not reach {{ $labels.receiver }}."}
