# HAProxy pods that scale with their load, with one rate limit, bans and a daily quota.
# Apply central.yaml first.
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
        peer stickd stickd:10000
        table rate.local type ip size 100k expire 1m store http_req_rate(10s)
        table rate.clust type ip size 300k expire 1m store http_req_rate(10s)
        table bans       type ip size 100k expire 1h store gpt0
        table quota.local type string len 64 size 100k expire 2d store http_req_rate(1d)
        table quota.clust type string len 64 size 300k expire 2d store http_req_rate(1d)

    frontend web
        bind :8080
        http-request deny if { src,table_gpt0(fleet/bans) gt 0 }
        http-request track-sc0 src table fleet/rate.local
        http-request deny deny_status 429 if { src,table_http_req_rate(fleet/rate.clust) gt 100 }
        # Still limits each node while stickd is down.
        http-request deny deny_status 429 if { sc_http_req_rate(0) gt 100 }
        http-request deny deny_status 400 if { req.fhdr_cnt(x-api-key) gt 1 }
        # 10,000 requests a day for each API key. Your application must still check the key.
        http-request deny deny_status 429 if { req.fhdr(x-api-key),table_http_req_rate(fleet/quota.clust) ge 10000 }
        http-request deny deny_status 429 if { req.fhdr(x-api-key),table_http_req_rate(fleet/quota.local) ge 10000 }
        http-request track-sc1 req.fhdr(x-api-key) table fleet/quota.local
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
apiVersion: apps/v1
kind: Deployment
metadata:
  name: haproxy
spec:
  selector:
    matchLabels: { app: haproxy }
  template:
    metadata:
      labels: { app: haproxy, stickd-peer: "true" }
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
            # Time to learn the bans. Readiness must not depend on stickd.
            initialDelaySeconds: 3
          livenessProbe:
            httpGet: { path: /healthz, port: health }
          # A stopping HAProxy reports no counts, so traffic must have left it by then.
          lifecycle:
            preStop: { exec: { command: [sleep, "5"] } }
          resources:
            # Full tables take 250 MiB, and 10,000 busy connections over 300 more.
            requests: { cpu: 250m, memory: 512Mi }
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
apiVersion: autoscaling/v2
kind: HorizontalPodAutoscaler
metadata:
  name: haproxy
spec:
  scaleTargetRef: { apiVersion: apps/v1, kind: Deployment, name: haproxy }
  minReplicas: 2
  maxReplicas: 10
  metrics:
    - type: Resource
      resource:
        name: cpu
        target: { type: Utilization, averageUtilization: 70 }
