# For haproxytech/kubernetes-ingress: its secondary configuration file. The controller owns the
# section "localinstance" and port 10000, so stickd gets a section of its own.
apiVersion: v1
kind: ConfigMap
metadata:
  name: haproxy-aux
data:
  haproxy-aux.cfg: |
    peers fleet
        peer "$HAPROXY_LOCALPEER" 127.0.0.1:10001
        peer stickd stickd:10000
        table rate.local type ip size 100k expire 1m store http_req_rate(10s)
        table rate.clust type ip size 300k expire 1m store http_req_rate(10s)
        table bans       type ip size 100k expire 1h store gpt0
