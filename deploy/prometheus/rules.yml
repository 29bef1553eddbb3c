# docs/deployment.md says what to do about each alert.
groups:
  - name: vennd
    rules:
      - alert: VenndDown
        expr: up{job="vennd"} == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot be scraped"

      - alert: VenndSourceDown
        expr: vennd_source_up{kind!="kafka"} == 0  # Kafka's is VenndKafkaUnreachable.
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} takes no events from {{ $labels.kind }} {{ $labels.name }}"

      - alert: VenndSourceBehind
        expr: vennd_source_current == 0 and vennd_source_up == 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} is behind on {{ $labels.kind }} {{ $labels.name }}"

      - alert: VenndKafkaUnreachable
        expr: vennd_kafka_up == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot read {{ $labels.topics }} from Kafka"

      - alert: VenndKafkaLag
        expr: vennd_kafka_lag_records > 100000
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} is {{ $value | humanize }} records behind"

      - alert: VenndKafkaTransactionOpen
        expr: vennd_kafka_held_back_records > 0 and vennd_kafka_current == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has {{ $value | humanize }} records behind an open transaction"

      - alert: VenndSketchesStale
        expr: vennd_sketch_freshness_seconds > 300
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has merged nothing recent from the workers"

      - alert: VenndCheckpointStale
        # The time is 0 until the first checkpoint, which `for` leaves room for.
        expr: time() - vennd_checkpoint_last_success_timestamp_seconds > 300
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} is not making checkpoints"

      - alert: VenndRejections
        expr: |
          rate(vennd_events_rejected_total[10m])
            / ignoring (reason) group_left ()
          (rate(vennd_events_accepted_total[10m])
            + sum without (reason) (rate(vennd_events_rejected_total[10m])))
            > 0.01
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: >-
            {{ $labels.instance }} rejects {{ $value | humanizePercentage }} of events
            as {{ $labels.reason }}

      - alert: VenndDataGap
        expr: vennd_data_gaps > 0
        for: 1h  # An import is recorded as a gap until it is finished.
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has lost events, so some answers are too low"

      - alert: VenndPanesHeld
        expr: vennd_held_panes > 0
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} will delete {{ $value }} hidden panes within a day"

      - alert: VenndDamagedPanes
        expr: vennd_damaged_panes > 0
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} has panes that fail their checksum"

      - alert: VenndWatchFailing
        expr: vennd_watch_error == 1 or time() - vennd_watch_last_success_timestamp_seconds > 900
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has no current answer to {{ $labels.name }}"
