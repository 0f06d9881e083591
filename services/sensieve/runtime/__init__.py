"""What a long-lived process needs: a clock, metrics, probes, its status and its shutdown."""
