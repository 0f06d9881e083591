"""What drives the stages, and the only code that knows Kafka's clients."""
