apiVersion: 1
providers:
  - { name: mcx, type: file, options: { path: /etc/grafana/mcx } }
