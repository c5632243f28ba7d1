# A stickd in every HAProxy pod, joined through Redis. It needs your image in place of stickd:local,
# and a password:
#
#   kubectl create secret generic redis --from-literal=password="$(openssl rand -hex 32)"
apiVersion: v1
kind: ConfigMap
metadata:
  name: haproxy
data:
  haproxy.cfg: |
    global
        maxconn 10000
        localpeer "$POD_NAME"

    defaults
        mode http
        timeout connect 5s
        timeout client 30s
        timeout server 30s

    peers fleet
        peer "$POD_NAME" 127.0.0.1:10001
        peer "stickd-${POD_NAME}" 127.0.0.1:10000
        table rate.local type ip size 100k expire 1m store http_req_rate(10s)
        table rate.clust type ip size 300k expire 1m store http_req_rate(10s)
        table bans       type ip size 100k expire 1h store gpt0

    frontend web
        bind :8080
        http-request deny if { src,table_gpt0(fleet/bans) gt 0 }
        http-request track-sc0 src table fleet/rate.local
        http-request deny deny_status 429 if { src,table_http_req_rate(fleet/rate.clust) gt 100 }
        # Still limits each node while stickd is down.
        http-request deny deny_status 429 if { sc_http_req_rate(0) gt 100 }
        default_backend app

    backend app
        # Put your servers here.
        http-request return status 200 content-type text/plain string "ok\n"

    frontend health
        bind :8404
        monitor-uri /healthz
---
apiVersion: v1
kind: Service
metadata:
  name: haproxy
spec:
  type: LoadBalancer
  # Keeps the client's address, which is the key of the tables.
  externalTrafficPolicy: Local
  selector: { app: haproxy }
  ports:
    - { name: web, port: 80, targetPort: web }
---
# Lists every sidecar for Prometheus, ready or not.
apiVersion: v1
kind: Service
metadata:
  name: stickd
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector: { app: haproxy }
  ports:
    - { name: http, port: 8406 }
---
# A StatefulSet, so that a pod that is replaced keeps its peer name and its data.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: haproxy
spec:
  serviceName: stickd
  replicas: 3
  podManagementPolicy: Parallel
  selector:
    matchLabels: { app: haproxy }
  template:
    metadata:
      labels: { app: haproxy }
    spec:
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: { type: RuntimeDefault }
      containers:
        - name: haproxy
          image: haproxy:3.2-alpine
          env:
            - name: POD_NAME
              valueFrom: { fieldRef: { fieldPath: metadata.name } }
          ports:
            - { name: web, containerPort: 8080 }
            - { name: health, containerPort: 8404 }
          readinessProbe:
            httpGet: { path: /healthz, port: health }
          livenessProbe:
            httpGet: { path: /healthz, port: health }
          # A stopping HAProxy reports no counts, so traffic must have left it by then.
          lifecycle:
            preStop: { exec: { command: [sleep, "5"] } }
          resources:
            requests: { cpu: 250m, memory: 256Mi }
            limits: { memory: 1Gi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: config, mountPath: /usr/local/etc/haproxy, readOnly: true }
        # Not an init container: HAProxy would wait for that. It has no readiness or startup probe,
        # since HAProxy can serve without it.
        - name: stickd
          image: stickd:local
          args: [serve]
          env:
            - name: POD_NAME
              valueFrom: { fieldRef: { fieldPath: metadata.name } }
            - name: REDIS_PASSWORD
              valueFrom: { secretKeyRef: { name: redis, key: password } }
            - { name: STICKD_NAME, value: stickd-$(POD_NAME) }
            - { name: STICKD_PEER, value: $(POD_NAME) }
            - { name: STICKD_HTTP, value: "*:8406" }
            - { name: STICKD_REDIS, value: "redis://fleet:$(REDIS_PASSWORD)@redis:6379" }
          ports:
            - { name: http, containerPort: 8406 }
          livenessProbe:
            httpGet: { path: /healthz, port: http }
            timeoutSeconds: 5
            failureThreshold: 6
          # Outlasts HAProxy, to take its last counts.
          lifecycle:
            preStop: { exec: { command: [sleep, "10"] } }
          # The tables may take half of the memory limit. A CPU limit would delay the sums.
          resources:
            requests: { cpu: 250m, memory: 512Mi }
            limits: { memory: 512Mi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: data, mountPath: /var/lib/stickd }
            - { name: tmp, mountPath: /tmp }
      volumes:
        - { name: config, configMap: { name: haproxy } }
        - { name: tmp, emptyDir: {} }
  volumeClaimTemplates:
    - metadata: { name: data }
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: { storage: 2Gi }
---
apiVersion: v1
kind: Service
metadata:
  name: redis
spec:
  selector: { app: redis }
  ports:
    - { name: redis, port: 6379 }
---
# It stores nothing. There must never be two, since each would join only some of the sidecars.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: redis
spec:
  replicas: 1
  strategy: { type: Recreate }
  selector:
    matchLabels: { app: redis }
  template:
    metadata:
      labels: { app: redis }
    spec:
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        seccompProfile: { type: RuntimeDefault }
      containers:
        - name: redis
          image: redis:7-alpine
          args:
            - redis-server
            - --save
            - ""
            - --user default off
            - --user fleet on >$(REDIS_PASSWORD) resetchannels &stickd:* +publish +subscribe
          env:
            - name: REDIS_PASSWORD
              valueFrom: { secretKeyRef: { name: redis, key: password } }
          ports:
            - { name: redis, containerPort: 6379 }
          readinessProbe:
            tcpSocket: { port: redis }
          livenessProbe:
            tcpSocket: { port: redis }
          resources:
            requests: { cpu: 100m, memory: 128Mi }
            limits: { memory: 256Mi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: redis
spec:
  podSelector:
    matchLabels: { app: redis }
  ingress:
    - from:
        - podSelector:
            matchLabels: { app: haproxy }
      ports: [{ port: redis }]
