"""What every other package builds on: errors, times, text, arrays, compiled kernels and state tables."""
