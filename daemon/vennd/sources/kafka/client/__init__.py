"""Speaking Kafka's protocol."""
