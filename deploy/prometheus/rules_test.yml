# promtool test rules rules_test.yml. Each rule is quiet at one time and fires at another; samples are a minute apart.
rule_files: [rules.yml]
tests:
  - interval: 1m
    input_series:
      - {series: 'sensieve_info{stage="content"}', values: 1x300}
      - {series: 'sensieve_info{stage="context"}', values: 1x10}
    alert_rule_test:
      - {alertname: SensieveWorkerMissing, eval_time: 10m, exp_alerts: []}
      - alertname: SensieveWorkerMissing
        eval_time: 20m
        exp_alerts:
          - exp_labels: {stage: context, severity: critical}
            exp_annotations: {summary: "No context worker is running, so nothing is judged."}
  - interval: 1m
    input_series:
      - {series: 'up{job="j",instance="a"}', values: 1x10 0x30}
      - {series: 'up{job="j",instance="other"}', values: 0x40}
      - {series: 'sensieve_info{job="j",instance="a"}', values: 1x10}
    alert_rule_test:
      - {alertname: SensieveProcessDown, eval_time: 14m, exp_alerts: []}
      - alertname: SensieveProcessDown
        eval_time: 20m
        exp_alerts:
          - exp_labels: {job: j, instance: a, severity: warning}
            exp_annotations: {summary: "a does not answer."}
  - interval: 1m
    input_series:
      - {series: 'process_start_time_seconds{instance="a"}', values: 1x10 2 3 4x10}
      - {series: 'sensieve_info{instance="a"}', values: 1x30}
    alert_rule_test:
      - {alertname: SensieveRestarting, eval_time: 12m, exp_alerts: []}
      - alertname: SensieveRestarting
        eval_time: 14m
        exp_alerts:
          - exp_labels: {instance: a, severity: warning}
            exp_annotations: {summary: "a keeps restarting."}
  - interval: 1m
    input_series:
      - {series: 'sensieve_paused{instance="a",server="redis"}', values: 0 1 0x8 1x10}
    alert_rule_test:
      - {alertname: SensievePaused, eval_time: 5m, exp_alerts: []}
      - alertname: SensievePaused
        eval_time: 15m
        exp_alerts:
          - exp_labels: {instance: a, server: redis, severity: critical}
            exp_annotations: {summary: "a is waiting for redis."}
  - interval: 1m
    input_series:
      - {series: 'sensieve_source_paused{source="plant"}', values: 1x10}
    alert_rule_test:
      - {alertname: SensieveSourcePaused, eval_time: 4m, exp_alerts: []}
      - alertname: SensieveSourcePaused
        eval_time: 6m
        exp_alerts:
          - exp_labels: {source: plant, severity: warning}
            exp_annotations: {summary: "The source plant is not being read."}
  - interval: 1m
    input_series:
      - {series: 'sensieve_lag_records{instance="a"}', values: 5000x20 90000x20}
      - {series: 'sensieve_records_total{instance="a"}', values: 0+60000x40}
    alert_rule_test:
      - {alertname: SensieveFallingBehind, eval_time: 20m, exp_alerts: []}
      - alertname: SensieveFallingBehind
        eval_time: 35m
        exp_alerts:
          - exp_labels: {instance: a, severity: warning}
            exp_annotations: {summary: "a is more than a minute behind."}
  - interval: 1m
    input_series:
      - {series: 'sensieve_source_lag_records{source="plant"}', values: 5000x20 90000x20}
      - {series: 'sensieve_source_records_total{source="plant"}', values: 0+60000x40}
    alert_rule_test:
      - {alertname: SensieveSourceFallingBehind, eval_time: 20m, exp_alerts: []}
      - alertname: SensieveSourceFallingBehind
        eval_time: 35m
        exp_alerts:
          - exp_labels: {source: plant, severity: warning}
            exp_annotations: {summary: "The source plant is more than a minute behind."}
  - interval: 1m
    input_series:
      - {series: 'sensieve_readings_total', values: 0+10x100 1000x200}
    alert_rule_test:
      - {alertname: SensieveNoReadings, eval_time: 200m, exp_alerts: []}
      - alertname: SensieveNoReadings
        eval_time: 240m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations: {summary: "Readings have stopped for two hours."}
  - interval: 1m
    input_series:
      - {series: 'sensieve_rejected_share{instance="a"}', values: 0.05x10 0.5x10}
    alert_rule_test:
      - {alertname: SensieveRejecting, eval_time: 10m, exp_alerts: []}
      - alertname: SensieveRejecting
        eval_time: 18m
        exp_alerts:
          - exp_labels: {instance: a, severity: warning}
            exp_annotations: {summary: "a rejects a tenth or more of its records."}
  - interval: 1m
    input_series:
      - {series: 'sensieve_records_total{instance="a"}', values: 0+10x50}
      - {series: 'sensieve_checkpoint_seconds_count{instance="a"}', values: 0+30x20 600x30}
    alert_rule_test:
      - {alertname: SensieveNoCheckpoints, eval_time: 20m, exp_alerts: []}
      - alertname: SensieveNoCheckpoints
        eval_time: 45m
        exp_alerts:
          - exp_labels: {instance: a, severity: warning}
            exp_annotations: {summary: "a reads, but saves nothing."}
  - interval: 1m
    input_series:
      - {series: 'sensieve_recoveries_total{instance="a",cause="redis_lost"}', values: 0x10 1x10}
      - {series: 'sensieve_recoveries_total{instance="a",cause="fenced"}', values: 0+1x20}
    alert_rule_test:
      - {alertname: SensieveStateRebuilt, eval_time: 10m, exp_alerts: []}
      - alertname: SensieveStateRebuilt
        eval_time: 12m
        exp_alerts:
          - exp_labels: {instance: a, cause: redis_lost, severity: warning}
            exp_annotations: {summary: "a has recovered from redis_lost."}
  - interval: 1m
    input_series:
      - {series: 'sensieve_lost_records_total{instance="a"}', values: 0x10 70x10}
    alert_rule_test:
      - {alertname: SensieveRecordsLost, eval_time: 10m, exp_alerts: []}
      - alertname: SensieveRecordsLost
        eval_time: 12m
        exp_alerts:
          - exp_labels: {instance: a, severity: critical}
            exp_annotations: {summary: "Retention removed records before a read them."}
  - interval: 1m
    input_series:
      - {series: 'sensieve_stray_sensors_total', values: 0x10 3x10}
    alert_rule_test:
      - {alertname: SensieveStraySensors, eval_time: 10m, exp_alerts: []}
      - alertname: SensieveStraySensors
        eval_time: 12m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations: {summary: "Sensors turn up in more than one partition."}
  - interval: 1m
    input_series:
      - {series: 'sensieve_notify_failing{receiver="pager"}', values: 0 1 0x8 1x10}
    alert_rule_test:
      - {alertname: SensieveNotDelivering, eval_time: 5m, exp_alerts: []}
      - alertname: SensieveNotDelivering
        eval_time: 15m
        exp_alerts:
          - exp_labels: {receiver: pager, severity: critical}
            exp_annotations: {summary: "Alerts do not reach pager."}
  - interval: 1m
    input_series:
      - {series: 'sensieve_info{stage="notify"}', values: 1x10}
    alert_rule_test:
      - {alertname: SensieveNotifyMissing, eval_time: 10m, exp_alerts: []}
      - alertname: SensieveNotifyMissing
        eval_time: 25m
        exp_alerts:
          - exp_labels: {stage: notify, severity: critical}
            exp_annotations: {summary: "No notify process is running, so no incident pages anybody."}
