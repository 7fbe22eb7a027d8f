apiVersion: 1
providers:
  - name: writebehind
    type: file
    options: {path: /etc/grafana/dashboards}
