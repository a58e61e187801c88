# Scrapes an appliance on this machine whose [api] has listen = "127.0.0.1:9470".
# docs/monitoring.md has the steps, and the lines for TLS.
global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - alerts.yml

scrape_configs:
  - job_name: capcache
    authorization:
      credentials_file: metrics.token
    static_configs:
      - targets: ["127.0.0.1:9470"]
