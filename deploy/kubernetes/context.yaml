apiVersion: apps/v1
kind: Deployment
metadata:
  name: sensieve-context
spec:
  selector:
    matchLabels: {app.kubernetes.io/name: sensieve, app.kubernetes.io/component: context}
  template:
    metadata:
      labels: {app.kubernetes.io/name: sensieve, app.kubernetes.io/component: context}
      annotations: {prometheus.io/scrape: "true", prometheus.io/port: "9702"}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false  # a Service called sensieve-kafka would set variables that look like ours
      securityContext: {runAsNonRoot: true, runAsUser: 10001, seccompProfile: {type: RuntimeDefault}}
      containers:
        - name: context
          image: sensieve:0.1.0
          args: [context, --config, /etc/sensieve/sensieve.toml, --metrics-host, 0.0.0.0, --log-format, json]
          envFrom:
            - secretRef: {name: sensieve, optional: true}
          ports:
            - {name: metrics, containerPort: 9702}
          startupProbe: {httpGet: {path: /healthz, port: metrics}, periodSeconds: 3, failureThreshold: 100}
          livenessProbe: {httpGet: {path: /healthz, port: metrics}, periodSeconds: 20, timeoutSeconds: 10}
          readinessProbe: {httpGet: {path: /readyz, port: metrics}, periodSeconds: 10, timeoutSeconds: 5}
          resources:
            requests: {cpu: "500m", memory: 1Gi}
            limits: {memory: 2Gi}
          securityContext: {allowPrivilegeEscalation: false, capabilities: {drop: [ALL]}}
          volumeMounts:
            - {name: settings, mountPath: /etc/sensieve, readOnly: true}
      volumes:
        - name: settings
          configMap: {name: sensieve}
