# Needs the Secret scopegate-gateway-tokens and the ConfigMap scopegate-policy: see docs/deploying.md.
apiVersion: apps/v1
kind: StatefulSet
metadata: { name: scopegate-gateway, namespace: scopegate }
spec:
  replicas: 2
  serviceName: scopegate-gateway-pods
  podManagementPolicy: Parallel
  selector:
    matchLabels: { app: scopegate-gateway }
  template:
    metadata:
      labels: { app: scopegate-gateway }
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
            matchLabels: { app: scopegate-gateway }
      initContainers:
        - name: join
          image: scopegate:0.1.0
          env:
            - name: POD
              valueFrom:
                fieldRef: { fieldPath: metadata.name }
          command: [sh, -euc]
          args:
            - |
              config="$SCOPEGATE_DIR/scopegate.toml"
              if [ ! -e "$config" ]; then
                SCOPEGATE_TOKEN=`cat "/secrets/tokens/$POD"`
                export SCOPEGATE_TOKEN
                # The upstream is a placeholder: the ConfigMap's policy is used instead.
                scopegate gateway join --upstream http://127.0.0.1:9000
              fi
              sed -i -e 's/"127.0.0.1:8446"/"0.0.0.0:8446"/' \
                -e 's|^policy = .*|policy = "/etc/scopegate/policy.toml"|' "$config"
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: state, mountPath: /var/lib/scopegate }
            - { name: tokens, mountPath: /secrets/tokens, readOnly: true }
      containers:
        - name: gateway
          image: scopegate:0.1.0
          args: [serve, gateway]
          env:
            - { name: SCOPEGATE_WORKERS, value: "2" } # otherwise one for each of the node's cores
          ports:
            - { name: mtls, containerPort: 8443 }
            - { name: agtp, containerPort: 4480 }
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
            requests: { cpu: "1", memory: 256Mi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: state, mountPath: /var/lib/scopegate }
            - { name: policy, mountPath: /etc/scopegate, readOnly: true }
      volumes:
        - name: tokens
          secret: { secretName: scopegate-gateway-tokens, defaultMode: 288, optional: true } # 0440
        - name: policy
          configMap: { name: scopegate-policy }
  volumeClaimTemplates:
    - metadata: { name: state }
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: { storage: 5Gi }
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata: { name: scopegate-gateway, namespace: scopegate }
spec:
  maxUnavailable: 1
  selector:
    matchLabels: { app: scopegate-gateway }
---
apiVersion: v1
kind: Service
metadata: { name: scopegate-gateway, namespace: scopegate }
spec:
  selector: { app: scopegate-gateway }
  ports:
    - { name: mtls, port: 8443, targetPort: mtls }
    - { name: agtp, port: 4480, targetPort: agtp }
---
apiVersion: v1
kind: Service
metadata: { name: scopegate-gateway-pods, namespace: scopegate }
spec:
  clusterIP: None
  selector: { app: scopegate-gateway }
  ports:
    - { name: operations, port: 8446, targetPort: operations }
