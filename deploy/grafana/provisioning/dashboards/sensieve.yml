apiVersion: 1
providers:
  - name: Sensieve
    type: file
    options: {path: /etc/grafana/dashboards}
