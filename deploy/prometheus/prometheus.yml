# The addresses are in targets/, so that this file serves anywhere.
global:
  scrape_interval: 5s
  evaluation_interval: 15s

rule_files: [rules.yml]

scrape_configs:
  - job_name: sensieve
    file_sd_configs:
      - files: [targets/sensieve.yml]

alerting:
  alertmanagers:
    - file_sd_configs:
        - files: [targets/alertmanager.yml]
