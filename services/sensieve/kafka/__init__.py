"""Access to Kafka: the cluster's topics and offsets, logins, and the clients that read and write."""
