# Workers keep nothing on disk. More of them than the topics have partitions would sit idle.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: vennd-worker
spec:
  replicas: 3
  selector:
    matchLabels: {app.kubernetes.io/name: vennd, app.kubernetes.io/component: worker}
  template:
    metadata:
      labels: {app.kubernetes.io/name: vennd, app.kubernetes.io/component: worker}
      annotations: {prometheus.io/scrape: "true", prometheus.io/port: "9477"}
    spec:
      automountServiceAccountToken: false
      terminationGracePeriodSeconds: 30 # longer than shutdown_timeout
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: vennd
          image: vennd
          args: [serve, --config, /etc/vennd/worker.toml]
          ports: [{name: http, containerPort: 9477}]
          # Not /healthz: that fails on a full disk or a damaged pane, which no restart cures.
          startupProbe:
            httpGet: {path: /readyz, port: http}
            periodSeconds: 5
            failureThreshold: 60
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            timeoutSeconds: 5
          livenessProbe:
            httpGet: {path: /readyz, port: http}
            timeoutSeconds: 10
            failureThreshold: 6
          resources:
            requests: {cpu: "1", memory: 1Gi}
            limits: {memory: 2Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: config, mountPath: /etc/vennd, readOnly: true}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - {name: config, configMap: {name: vennd}}
        - {name: tmp, emptyDir: {}}
