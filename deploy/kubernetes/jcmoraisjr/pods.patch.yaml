# A patch for the controller's Deployment or DaemonSet.
spec:
  template:
    metadata:
      labels: { stickd-peer: "true" }
