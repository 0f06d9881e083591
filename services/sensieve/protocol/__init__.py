"""What goes into the service, what passes between its two stages, and what comes out."""
