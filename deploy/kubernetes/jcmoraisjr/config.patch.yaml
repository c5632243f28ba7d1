# A patch for the ConfigMap of jcmoraisjr/haproxy-ingress.
data:
  # Not config-peers: that section joins the pods to each other, and they would overwrite each
  # other's counts.
  config-sections: |
    peers fleet
        peer "$HAPROXY_LOCALPEER" 127.0.0.1:10001
        peer stickd stickd:10000
        table rate.local type ip size 100k expire 1m store http_req_rate(10s)
        table rate.clust type ip size 300k expire 1m store http_req_rate(10s)
        table bans       type ip size 100k expire 1h store gpt0
  # limit-rps and limit-connections take sc1, so this takes sc2. The last rule still limits each
  # pod while stickd is down.
  config-frontend-early: |
    # At a reload, HAProxy 3.0 and later hand over the tables of only one peers section.
    # This unused table makes it "fleet".
    stick-table type integer size 1 expire 1s peers fleet
    http-request deny if { src,table_gpt0(fleet/bans) gt 0 }
    http-request track-sc2 src table fleet/rate.local
    http-request deny deny_status 429 if { src,table_http_req_rate(fleet/rate.clust) gt 100 }
    http-request deny deny_status 429 if { sc_http_req_rate(2) gt 100 }
