"""What Sensieve keeps in Redis."""
