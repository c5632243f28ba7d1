# A patch for the controller's ConfigMap. Its rate-limit annotations take sc0, so this takes sc2.
# The last rule still limits each pod while stickd is down.
data:
  frontend-config-snippet: |
    # At a reload, HAProxy 3.0 and later hand over the tables of only one peers section.
    # This unused table makes it "fleet".
    stick-table type integer size 1 expire 1s peers fleet
    http-request deny if { src,table_gpt0(fleet/bans) gt 0 }
    http-request track-sc2 src table fleet/rate.local
    http-request deny deny_status 429 if { src,table_http_req_rate(fleet/rate.clust) gt 100 }
    http-request deny deny_status 429 if { sc_http_req_rate(2) gt 100 }
