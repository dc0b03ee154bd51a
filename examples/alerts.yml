# Prometheus alert rules for baywall.
groups:
  - name: baywall
    rules:
      - alert: BaywallDown
        expr: up{job="baywall"} == 0
        for: 30s
        labels: { severity: critical }
        annotations: { summary: "{{ $labels.instance }} does not answer." }
      - alert: BaywallLinkDown
        expr: baywall_port_link == 0
        labels: { severity: critical }
        annotations: { summary: "{{ $labels.interface }} on {{ $labels.instance }} has no link." }
      - alert: BaywallNotReady
        expr: baywall_ready == 0
        for: 30s
        labels: { severity: critical }
        annotations: { summary: "{{ $labels.instance }} has not agreed keys with every peer." }
      - alert: BaywallLateTrip
        expr: increase(baywall_over_budget_total{class="goose"}[5m]) > 0
        labels: { severity: critical }
        annotations: { summary: "GOOSE took longer than its budget in {{ $labels.instance }}." }
      # A reason has no series until its first drop, which increase() alone would miss.
      - alert: BaywallLosingFrames
        expr: >
          increase(baywall_denied_total{reason=~"port\\..*|link.no_key"}[5m]) > 0
          or (baywall_denied_total{reason=~"port\\..*|link.no_key"} unless baywall_denied_total offset 5m)
        labels: { severity: critical }
        annotations: { summary: "{{ $labels.instance }} lost allowed frames: {{ $labels.reason }}." }
      - alert: BaywallDenying
        expr: >
          increase(baywall_denied_total[5m]) > 0
          or (baywall_denied_total unless baywall_denied_total offset 5m)
        labels: { severity: warning }
        annotations: { summary: "{{ $labels.instance }} denied traffic: {{ $labels.reason }}." }
      - alert: BaywallReloadRefused
        expr: baywall_reload_failed == 1
        labels: { severity: warning }
        annotations: { summary: "{{ $labels.instance }} still runs its old policy." }
      - alert: BaywallLogLosingEvents
        expr: increase(baywall_unlogged_events_total[5m]) > 0
        labels: { severity: warning }
        annotations: { summary: "The log of {{ $labels.instance }} is full or stuck." }
