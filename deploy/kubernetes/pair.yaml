# Two stickd pods, either of which is enough, and HAProxy pods that list both. Put your image in
# place of stickd:local, and your pods' range in STICKD_ALLOW.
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
        peer stickd-0 stickd-0:10000
        peer stickd-1 stickd-1:10000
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
apiVersion: v1
kind: Service
metadata:
  name: haproxy-pods
spec:
  clusterIP: None
  selector: { app: haproxy }
  ports:
    - { name: health, port: 8404 }
---
# A StatefulSet, so that a pod that is replaced keeps its peer name and gets its counters back.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: haproxy
spec:
  serviceName: haproxy-pods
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
          resources:
            requests: { cpu: 250m, memory: 256Mi }
            limits: { memory: 1Gi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: config, mountPath: /usr/local/etc/haproxy, readOnly: true }
      volumes:
        - { name: config, configMap: { name: haproxy } }
---
# HAProxy looks a peer up only when it starts, so each sidecar has an address that outlives its pod.
apiVersion: v1
kind: Service
metadata:
  name: stickd-0
spec:
  selector: { statefulset.kubernetes.io/pod-name: stickd-0 }
  ports:
    - { name: peers, port: 10000 }
---
apiVersion: v1
kind: Service
metadata:
  name: stickd-1
spec:
  selector: { statefulset.kubernetes.io/pod-name: stickd-1 }
  ports:
    - { name: peers, port: 10000 }
---
# Lists both sidecars for Prometheus, ready or not.
apiVersion: v1
kind: Service
metadata:
  name: stickd
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector: { app: stickd }
  ports:
    - { name: http, port: 8406 }
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: stickd
spec:
  serviceName: stickd
  replicas: 2
  # In a roll-out, gives one sidecar the time to read the nodes before the other stops.
  minReadySeconds: 30
  podManagementPolicy: Parallel
  selector:
    matchLabels: { app: stickd }
  template:
    metadata:
      labels: { app: stickd }
    spec:
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: { type: RuntimeDefault }
      affinity:
        podAntiAffinity:
          requiredDuringSchedulingIgnoredDuringExecution:
            - topologyKey: kubernetes.io/hostname
              labelSelector:
                matchLabels: { app: stickd }
      containers:
        - name: stickd
          image: stickd:local
          args: [serve]
          env:
            - name: STICKD_NAME
              valueFrom: { fieldRef: { fieldPath: metadata.name } }
            - { name: STICKD_BIND, value: "*:10000" }
            - { name: STICKD_HTTP, value: "*:8406" }
            - { name: STICKD_ALLOW, value: 10.0.0.0/8 }
            - { name: STICKD_PEER, value: haproxy-* }
          ports:
            - { name: peers, containerPort: 10000 }
            - { name: http, containerPort: 8406 }
          readinessProbe:
            httpGet: { path: /readyz, port: http }
            timeoutSeconds: 5
          # Loading a large data folder takes a while.
          startupProbe:
            httpGet: { path: /readyz, port: http }
            periodSeconds: 1
            failureThreshold: 300
          livenessProbe:
            httpGet: { path: /healthz, port: http }
            timeoutSeconds: 5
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
        - { name: tmp, emptyDir: {} }
  volumeClaimTemplates:
    - metadata: { name: data }
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: { storage: 2Gi }
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: stickd
spec:
  maxUnavailable: 1
  selector:
    matchLabels: { app: stickd }
---
# The peers protocol has no authentication, and STICKD_ALLOW admits every pod.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: stickd
spec:
  podSelector:
    matchLabels: { app: stickd }
  ingress:
    - from:
        - podSelector:
            matchLabels: { app: haproxy }
      ports: [{ port: peers }]
    - ports: [{ port: http }]
