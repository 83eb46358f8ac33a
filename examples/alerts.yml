# Prometheus alert rules for a scrape job named isaccd.
groups:
  - name: isaccd
    rules:
      - alert: IsaccdDown
        expr: up{job="isaccd"} == 0 or isaccd_loop_up == 0
        for: 30s
        labels: {severity: critical}
        annotations: {summary: "The daemon on {{ $labels.instance }} or its control loop does not answer"}
      - alert: IsaccdHeld
        expr: isaccd_hold{cause!~"operator|observing|handover"} == 1
        for: 1m
        labels: {severity: warning}
        annotations: {summary: "Covert streams are held: {{ $labels.cause }}"}
      - alert: IsaccdRadioAway
        expr: isaccd_radio_up == 0
        for: 1m
        labels: {severity: warning}
        annotations: {summary: "No radio is connected to the {{ $labels.socket }} socket"}
      - alert: IsaccdUptimeLow
        expr: >
          rate(isaccd_covert_seconds_total[10m]) < 0.9
          unless on (instance) isaccd_hold{cause=~"operator|observing"} == 1
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "Covert streams were on for only {{ $value | humanizePercentage }} of the time"}
      - alert: IsaccdLayerFlapping
        expr: increase(isaccd_layer_losses_total[15m]) > 2
        labels: {severity: warning}
        annotations: {summary: "Layer {{ $labels.layer }} keeps being lost"}
      - alert: IsaccdHeadroomLow
        expr: isaccd_error_headroom < 1.5
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "A slightly larger channel error would expose the streams to warden {{ $labels.warden }}"}
      - alert: IsaccdUnderMinRate
        expr: isaccd_shortfall == 1
        for: 1m
        labels: {severity: warning}
        annotations: {summary: "Embedded streams are on, but some user's min_rate is not certified"}
      - alert: IsaccdRejecting
        expr: rate(isaccd_rejected_total[5m]) > 0.1
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "The radio's messages are being rejected: {{ $labels.cause }}"}
      - alert: IsaccdReloadRefused
        expr: isaccd_reload_refused == 1
        labels: {severity: warning}
        annotations: {summary: "The config file was refused, and the old one is still in force"}
      - alert: IsaccdRecorderDropping
        expr: increase(isaccd_recorder_dropped_total[5m]) > 0
        labels: {severity: warning}
        annotations: {summary: "The recorder cannot write; is the disk full?"}
