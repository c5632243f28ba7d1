# /etc/stickd/stickd.yaml. As it stands, it serves an HAProxy on the same host.
bind: 127.0.0.1:10000
http: 127.0.0.1:8406

# For nodes on other hosts, bind to an address that they reach, and say who they are:
# allow: [10.0.0.0/24]
# peer: [lb-*]
