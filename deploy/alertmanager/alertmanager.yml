# As it stands, this shows alerts and pages nobody. Give the receiver your own e-mail, Slack or PagerDuty settings.
route:
  receiver: operators
  group_by: [alertname, fleet]

receivers:
  - name: operators
