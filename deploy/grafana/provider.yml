apiVersion: 1
providers:
  - name: vennd
    type: file
    options:
      path: /etc/grafana/dashboards
