# stickd for HAProxy pods that come and go: those of autoscale.yaml, or an ingress controller's.
# Two pods are joined through Redis, so a new one gets its data from the other and needs no volume.
# Put your image in place of stickd:local and your pods' range in STICKD_ALLOW, and make a password:
#
#   kubectl create secret generic redis --from-literal=password="$(openssl rand -hex 32)"
apiVersion: v1
kind: Service
metadata:
  name: stickd
spec:
  selector: { app: stickd }
  # A node that reloads comes back to the same pod.
  sessionAffinity: ClientIP
  ports:
    - { name: peers, port: 10000 }
---
# Lists both pods for Prometheus, ready or not.
apiVersion: v1
kind: Service
metadata:
  name: stickd-pods
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector: { app: stickd }
  ports:
    - { name: http, port: 8406 }
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: stickd
spec:
  replicas: 2
  # In a roll-out, gives a new pod the time to copy the data before an old one stops.
  minReadySeconds: 30
  strategy:
    rollingUpdate: { maxSurge: 1, maxUnavailable: 0 }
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
        seccompProfile: { type: RuntimeDefault }
      affinity:
        podAntiAffinity:
          preferredDuringSchedulingIgnoredDuringExecution:
            - weight: 100
              podAffinityTerm:
                topologyKey: kubernetes.io/hostname
                labelSelector:
                  matchLabels: { app: stickd }
      containers:
        - name: stickd
          image: stickd:local
          args:
            - serve
            # Some controllers give every pod the same peer name.
            - --node-name={peer}@{address}
            # A pod that has gone is soon forgotten, and what it counted stays in the sums.
            - --forget-after=30s
            - --keep-counts
          env:
            - name: REDIS_PASSWORD
              valueFrom: { secretKeyRef: { name: redis, key: password } }
            - { name: STICKD_BIND, value: "*:10000" }
            - { name: STICKD_HTTP, value: "*:8406" }
            - { name: STICKD_ALLOW, value: 10.0.0.0/8 }
            - { name: STICKD_REDIS, value: "redis://fleet:$(REDIS_PASSWORD)@redis:6379" }
          ports:
            - { name: peers, containerPort: 10000 }
            - { name: http, containerPort: 8406 }
          readinessProbe:
            httpGet: { path: /readyz, port: http }
            # /readyz does not wait for the other pod's data.
            initialDelaySeconds: 15
            timeoutSeconds: 5
          livenessProbe:
            httpGet: { path: /healthz, port: http }
            timeoutSeconds: 5
            failureThreshold: 6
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
        - { name: data, emptyDir: {} }
        - { name: tmp, emptyDir: {} }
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
            matchLabels: { stickd-peer: "true" }
      ports: [{ port: peers }]
    - ports: [{ port: http }]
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
            matchLabels: { app: stickd }
      ports: [{ port: redis }]
