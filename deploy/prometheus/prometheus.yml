global:
  scrape_interval: 5s
  evaluation_interval: 15s

rule_files: [rules.yml]

scrape_configs:
  - job_name: sink
    static_configs:
      - targets: ["sink:9464"]
  - job_name: example
    static_configs:
      - targets: ["example:8080"]
