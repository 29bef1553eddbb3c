# For `promtool test rules`. Daemon a has each fault; daemon b comes near it, and must stay quiet.
rule_files: [../../deploy/prometheus/rules.yml]
evaluation_interval: 1m
tests:
  - interval: 1m
    input_series:
      - {series: 'up{job="vennd",instance="a"}', values: 0x30}
      - {series: 'up{job="vennd",instance="b"}', values: 1x5 0x2 1x30}
      - {series: 'up{job="other",instance="c"}', values: 0x30}
      - {series: 'vennd_kafka_up{instance="a",topics="t"}', values: 0x30}
      - {series: 'vennd_kafka_up{instance="b",topics="t"}', values: 1x5 0x2 1x30}
      - {series: 'vennd_kafka_lag_records{instance="a"}', values: 200000x30}
      - {series: 'vennd_kafka_lag_records{instance="b"}', values: 0x9 900000x10 0x10}
      - {series: 'vennd_sketch_freshness_seconds{instance="a"}', values: 0+60x30}
      - {series: 'vennd_sketch_freshness_seconds{instance="b"}', values: 30x30}
      - {series: 'vennd_checkpoint_last_success_timestamp_seconds{instance="a"}', values: 60x30}
      # b has just restarted, and has made no checkpoint yet.
      - series: 'vennd_checkpoint_last_success_timestamp_seconds{instance="b"}'
        values: 0+60x19 0
      - {series: 'vennd_data_gaps{instance="a"}', values: 1x70}
      # b is 50 minutes into an import.
      - {series: 'vennd_data_gaps{instance="b"}', values: 0x14 1x55}
      - {series: 'vennd_damaged_panes{instance="a"}', values: 0x19 2}
      - {series: 'vennd_damaged_panes{instance="b"}', values: 0x30}
      - {series: 'vennd_held_panes{instance="a"}', values: 0x19 90}
      - {series: 'vennd_held_panes{instance="b"}', values: 90x10 0x10}
    alert_rule_test:
      - {eval_time: 20m, alertname: VenndPanesHeld, exp_alerts: [{
          exp_labels: {severity: critical, instance: a},
          exp_annotations: {summary: a will delete 90 hidden panes within a day}}]}
      - {eval_time: 8m, alertname: VenndDown, exp_alerts: [{
          exp_labels: {severity: critical, job: vennd, instance: a},
          exp_annotations: {summary: a cannot be scraped}}]}
      - {eval_time: 8m, alertname: VenndKafkaUnreachable, exp_alerts: [{
          exp_labels: {severity: critical, instance: a, topics: t},
          exp_annotations: {summary: a cannot read t from Kafka}}]}
      - {eval_time: 20m, alertname: VenndKafkaLag, exp_alerts: [{
          exp_labels: {severity: warning, instance: a},
          exp_annotations: {summary: a is 200k records behind}}]}
      - {eval_time: 20m, alertname: VenndSketchesStale, exp_alerts: [{
          exp_labels: {severity: warning, instance: a},
          exp_annotations: {summary: a has merged nothing recent from the workers}}]}
      - {eval_time: 20m, alertname: VenndCheckpointStale, exp_alerts: [{
          exp_labels: {severity: critical, instance: a},
          exp_annotations: {summary: a is not making checkpoints}}]}
      - {eval_time: 65m, alertname: VenndDataGap, exp_alerts: [{
          exp_labels: {severity: warning, instance: a},
          exp_annotations: {summary: "a has lost events, so some answers are too low"}}]}
      - {eval_time: 20m, alertname: VenndDamagedPanes, exp_alerts: [{
          exp_labels: {severity: critical, instance: a},
          exp_annotations: {summary: a has panes that fail their checksum}}]}

  # b's transactions are short, c is behind for another reason, and d's has only lasted 3 minutes.
  - interval: 1m
    input_series:
      - {series: 'vennd_kafka_held_back_records{instance="a"}', values: 1000x10}
      - {series: 'vennd_kafka_current{instance="a"}', values: 0x10}
      - {series: 'vennd_kafka_held_back_records{instance="b"}', values: 1000x10}
      - {series: 'vennd_kafka_current{instance="b"}', values: 1x10}
      - {series: 'vennd_kafka_held_back_records{instance="c"}', values: 0x10}
      - {series: 'vennd_kafka_current{instance="c"}', values: 0x10}
      - {series: 'vennd_kafka_held_back_records{instance="d"}', values: 1000x10}
      - {series: 'vennd_kafka_current{instance="d"}', values: 1x4 0x5}
    alert_rule_test:
      - {eval_time: 8m, alertname: VenndKafkaTransactionOpen, exp_alerts: [{
          exp_labels: {severity: warning, instance: a},
          exp_annotations: {summary: a has 1k records behind an open transaction}}]}

  # c accepts nothing at all, and d is idle.
  - interval: 1m
    input_series:
      - {series: 'vennd_events_accepted_total{instance="a"}', values: 0+950x30}
      - {series: 'vennd_events_rejected_total{instance="a",reason="no_key"}', values: 0+50x30}
      - {series: 'vennd_events_rejected_total{instance="a",reason="too_old"}', values: 0x30}
      - {series: 'vennd_events_accepted_total{instance="b"}', values: 0+995x30}
      - {series: 'vennd_events_rejected_total{instance="b",reason="no_key"}', values: 0+5x30}
      - {series: 'vennd_events_accepted_total{instance="c"}', values: 0x30}
      - {series: 'vennd_events_rejected_total{instance="c",reason="bad_time"}', values: 0+9x30}
      - {series: 'vennd_events_accepted_total{instance="d"}', values: 0x30}
      - {series: 'vennd_events_rejected_total{instance="d",reason="no_key"}', values: 0x30}
    alert_rule_test:
      - eval_time: 25m
        alertname: VenndRejections
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, reason: no_key}
            exp_annotations: {summary: a rejects 5% of events as no_key}
          - exp_labels: {severity: warning, instance: c, reason: bad_time}
            exp_annotations: {summary: c rejects 100% of events as bad_time}

  - interval: 1m
    input_series:
      - {series: 'vennd_watch_error{instance="a",name="failing"}', values: 0x18 1x12}
      - {series: 'vennd_watch_error{instance="a",name="old"}', values: 0x30}
      - {series: 'vennd_watch_error{instance="a",name="fine"}', values: 0x30}
      - {series: 'vennd_watch_last_success_timestamp_seconds{instance="a",name="old"}', values: 0x30}
      - series: 'vennd_watch_last_success_timestamp_seconds{instance="a",name="fine"}'
        values: 0+60x30
    alert_rule_test:
      - eval_time: 30m
        alertname: VenndWatchFailing
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, name: failing}
            exp_annotations: {summary: a has no current answer to failing}
          - exp_labels: {severity: warning, instance: a, name: old}
            exp_annotations: {summary: a has no current answer to old}

  - interval: 1m
    input_series:
      - {series: 'vennd_source_up{instance="a",kind="mqtt",name="down"}', values: 0x30}
      - {series: 'vennd_source_current{instance="a",kind="mqtt",name="down"}', values: 0x30}
      - {series: 'vennd_source_up{instance="a",kind="kafka",name="down"}', values: 0x30}
      - {series: 'vennd_source_up{instance="a",kind="mqtt",name="behind"}', values: 1x30}
      - {series: 'vennd_source_current{instance="a",kind="mqtt",name="behind"}', values: 0x30}
      - {series: 'vennd_source_up{instance="b",kind="webhook",name="w"}', values: 1x17 0x2 1x10}
      - {series: 'vennd_source_current{instance="b",kind="webhook",name="w"}', values: 1x9 0x20}
    alert_rule_test:
      - {eval_time: 20m, alertname: VenndSourceDown, exp_alerts: [{
          exp_labels: {severity: critical, instance: a, kind: mqtt, name: down},
          exp_annotations: {summary: a takes no events from mqtt down}}]}
      - {eval_time: 20m, alertname: VenndSourceBehind, exp_alerts: [{
          exp_labels: {severity: warning, instance: a, kind: mqtt, name: behind},
          exp_annotations: {summary: a is behind on mqtt behind}}]}
