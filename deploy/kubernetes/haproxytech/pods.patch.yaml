# A patch for the controller's Deployment.
spec:
  template:
    metadata:
      labels: { stickd-peer: "true" }
    spec:
      containers:
        - name: haproxy-ingress
          volumeMounts:
            # The controller writes its own files to that folder.
            - { name: aux, mountPath: /etc/haproxy/haproxy-aux.cfg, subPath: haproxy-aux.cfg }
      volumes:
        - { name: aux, configMap: { name: haproxy-aux } }
