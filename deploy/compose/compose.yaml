# Two HAProxy nodes that hold one rate limit, stickd, and Prometheus. From the root of a checkout:
#
#   docker compose -f deploy/compose/compose.yaml up --build
x-node: &node
  image: haproxy:3.2-alpine
  restart: unless-stopped
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  volumes: ["./haproxy.cfg:/usr/local/etc/haproxy/haproxy.cfg:ro"]
  depends_on:
    stickd: { condition: service_healthy }

services:
  lb1:
    <<: *node
    environment: { NODE_NAME: lb1 }
    ports: ["127.0.0.1:8081:8080"]

  lb2:
    <<: *node
    environment: { NODE_NAME: lb2 }
    ports: ["127.0.0.1:8082:8080"]

  stickd:
    build: { context: ../.., dockerfile: deploy/Dockerfile }
    restart: unless-stopped
    read_only: true
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    environment:
      STICKD_BIND: "*:10000"
      STICKD_HTTP: "*:8406"
      STICKD_ALLOW: 172.29.84.0/24
      STICKD_PEER: lb1,lb2
    volumes: ["stickd:/var/lib/stickd"]
    # For `stickd import`.
    tmpfs: [/tmp]
    networks:
      # HAProxy looks a peer up only when it starts, so this address must outlive the container.
      default: { ipv4_address: 172.29.84.200 }

  prometheus:
    image: prom/prometheus:v3.5.0
    restart: unless-stopped
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    volumes: ["../prometheus:/etc/prometheus:ro", "prometheus:/prometheus"]
    ports: ["127.0.0.1:9090:9090"]

networks:
  default:
    ipam:
      config: [{ subnet: 172.29.84.0/24 }]

volumes:
  stickd:
  prometheus:
