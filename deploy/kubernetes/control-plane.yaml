# Needs the Secrets scopegate-control-plane and scopegate-keys: see docs/deploying.md.
apiVersion: apps/v1
kind: Deployment
metadata: { name: scopegate-control-plane, namespace: scopegate }
spec:
  replicas: 2
  selector:
    matchLabels: { app: scopegate-control-plane }
  template:
    metadata:
      labels: { app: scopegate-control-plane }
      annotations: { prometheus.io/scrape: "true", prometheus.io/port: "8446" }
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      terminationGracePeriodSeconds: 45 # the pause before stopping, then drain_timeout
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: { type: RuntimeDefault }
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: { app: scopegate-control-plane }
      initContainers:
        - name: copy
          image: scopegate:0.1.0
          command: [sh, -euc]
          args:
            - |
              umask 077
              mkdir -p "$SCOPEGATE_DIR/control-plane/keys"
              cd "$SCOPEGATE_DIR"
              install -m 600 /secrets/keys/* control-plane/keys/
              install -m 600 /secrets/control-plane/database.url control-plane/
              install -m 600 /secrets/control-plane/ca.pem .
              sed 's/"127.0.0.1:8446"/"0.0.0.0:8446"/' /secrets/control-plane/scopegate.toml > scopegate.toml
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: state, mountPath: /var/lib/scopegate }
            - { name: control-plane, mountPath: /secrets/control-plane, readOnly: true }
            - { name: keys, mountPath: /secrets/keys, readOnly: true }
      containers:
        - name: control-plane
          image: scopegate:0.1.0
          args: [serve, control-plane]
          ports:
            - { name: api, containerPort: 8444 }
            - { name: log, containerPort: 8445 }
            - { name: operations, containerPort: 8446 }
          startupProbe:
            httpGet: { path: /healthz, port: operations }
            periodSeconds: 2
            failureThreshold: 150
          livenessProbe:
            httpGet: { path: /healthz, port: operations }
            timeoutSeconds: 3
          readinessProbe:
            httpGet: { path: /readyz, port: operations }
            periodSeconds: 5
            timeoutSeconds: 3
          lifecycle:
            # SIGTERM closes the ports, so first let the Service stop sending connections.
            preStop:
              exec: { command: [sleep, "5"] }
          resources:
            requests: { cpu: 250m, memory: 256Mi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: state, mountPath: /var/lib/scopegate }
            - { name: database-ca, mountPath: /etc/scopegate, readOnly: true }
      volumes:
        - name: state
          emptyDir: { medium: Memory } # keeps the keys off the node's disk
        - name: control-plane
          secret: { secretName: scopegate-control-plane, defaultMode: 288 } # 0440
        - name: keys
          secret: { secretName: scopegate-keys, defaultMode: 288 }
        - name: database-ca
          configMap: { name: scopegate-database-ca, optional: true }
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata: { name: scopegate-control-plane, namespace: scopegate }
spec:
  maxUnavailable: 1
  selector:
    matchLabels: { app: scopegate-control-plane }
---
apiVersion: v1
kind: Service
metadata: { name: scopegate-control-plane, namespace: scopegate }
spec:
  selector: { app: scopegate-control-plane }
  ports:
    - { name: api, port: 8444, targetPort: api }
    - { name: log, port: 8445, targetPort: log }
