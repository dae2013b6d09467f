# For a Prometheus on the relay's host. The McxDown alert goes by these job names.
# With another api.listen, or with TLS, change the second target and add its scheme.
global:
  scrape_interval: 10s
  evaluation_interval: 10s

rule_files: [alerts.yml]

scrape_configs:
  - job_name: mcx-relay
    static_configs:
      - targets: ["127.0.0.1:9464"]
  - job_name: mcx-keyctl
    static_configs:
      - targets: ["127.0.0.1:8470"]
  # With the voice recorder:
  # - job_name: mcx-recorder
  #   static_configs:
  #     - targets: ["127.0.0.1:9465"]
