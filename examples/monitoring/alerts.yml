# Alert rules for Prometheus. They assume that the scrape job is named savnet.
groups:
  - name: savnet
    rules:
      - alert: SavnetDown
        expr: up{job="savnet"} == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: savnet on {{ $labels.instance }} is down. Its rules stay in force, but no longer follow routes.

      - alert: SavnetCannotInstall
        expr: increase(savnet_dataplane_failures_total[5m]) > 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} cannot update its rules, so a new prefix may be dropped."

      - alert: SavnetDropsMuch
        expr: rate(savnet_packets_dropped_total[5m]) / rate(savnet_packets_checked_total[5m]) > 0.05
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.interface }} drops over 5% of its packets. See `savnet show drops`."

      - alert: SavnetSourceNotWhole
        expr: savnet_source_whole == 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: The {{ $labels.kind }} source {{ $labels.source }} is missing, stale, held back or expired.

      - alert: SavnetNotEnforced
        expr: savnet_interface_enforced == 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.interface }} only counts. `savnet show status` says why."

      - alert: SavnetHeldBack
        expr: savnet_interface_held_back == 1
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: The list of {{ $labels.interface }} does not tighten. `savnet show status` says why.

      - alert: SavnetRulesDisturbed
        expr: increase(savnet_dataplane_restores_total[1h]) > 2
        labels: { severity: warning }
        annotations:
          summary: Another program on {{ $labels.instance }} keeps removing savnet's rules.

      - alert: SavnetReloadRefused
        expr: savnet_reload_failed == 1
        labels: { severity: warning }
        annotations:
          summary: The file on {{ $labels.instance }} was refused, so the next start may fail.
