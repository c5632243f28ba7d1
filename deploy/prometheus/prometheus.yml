# For deploy/compose. The alerts expect the job to be named stickd.
global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files: [alerts.yml]

scrape_configs:
  - job_name: stickd
    static_configs:
      - targets: ["stickd:8406"]
