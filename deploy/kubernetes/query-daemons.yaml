# Each query daemon merges every delta into a store of its own, so any one can answer.
apiVersion: v1
kind: Service
metadata:
  name: vennd
spec:
  selector: {app.kubernetes.io/name: vennd, app.kubernetes.io/component: query}
  ports: [{name: http, port: 9477, targetPort: http}]
  sessionAffinity: ClientIP # the console's rate compares one daemon's counts
---
apiVersion: v1
kind: Service
metadata:
  name: vennd-query
spec:
  clusterIP: None
  selector: {app.kubernetes.io/name: vennd, app.kubernetes.io/component: query}
  ports: [{name: http, port: 9477, targetPort: http}]
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: vennd-query
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app.kubernetes.io/name: vennd, app.kubernetes.io/component: query}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: vennd-query
spec:
  replicas: 2
  serviceName: vennd-query
  selector:
    matchLabels: {app.kubernetes.io/name: vennd, app.kubernetes.io/component: query}
  template:
    metadata:
      labels: {app.kubernetes.io/name: vennd, app.kubernetes.io/component: query}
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
          args: [serve, --config, /etc/vennd/query-daemon.toml]
          env:
            - name: VENND_TOKEN
              valueFrom: {secretKeyRef: {name: vennd, key: token}}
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
            limits: {memory: 4Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: config, mountPath: /etc/vennd, readOnly: true}
            - {name: tmp, mountPath: /tmp}
            - {name: data, mountPath: /var/lib/vennd}
      volumes:
        - {name: config, configMap: {name: vennd}}
        - {name: tmp, emptyDir: {}}
  volumeClaimTemplates:
    - metadata: {name: data}
      spec:
        accessModes: [ReadWriteOnce]
        resources: {requests: {storage: 20Gi}}
