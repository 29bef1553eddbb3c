apiVersion: 1
datasources:
  - name: Prometheus
    type: prometheus
    access: proxy
    url: http://prometheus:9090
    isDefault: true
  # The daemon itself, which takes vennd's queries and not PromQL: see docs/grafana.md.
  - name: vennd
    uid: vennd
    type: prometheus
    access: proxy
    url: http://vennd:9477
    jsonData:
      httpMethod: POST
      httpHeaderName1: Authorization
      timeInterval: 1h # the least step, unless a panel sets its own
      defaultEditor: code
      manageAlerts: false
      disableRecordingRules: true
    secureJsonData:
      httpHeaderValue1: Bearer $VENND_TOKEN
