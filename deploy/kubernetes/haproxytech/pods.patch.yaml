# A patch for the controller's Deployment.
spec:
  template:
    metadata:
      labels: { stickd-peer: "true" }
    spec:
      containers:
        - name: haproxy-ingress
          # A new pod can be without the bans until 5 s after the controller's first reloads.
          readinessProbe:
            httpGet: { path: /healthz, port: 1042 }
            initialDelaySeconds: 20
          volumeMounts:
            # The controller writes its own files to that folder.
            - { name: aux, mountPath: /etc/haproxy/haproxy-aux.cfg, subPath: haproxy-aux.cfg }
      volumes:
        - { name: aux, configMap: { name: haproxy-aux } }
