"""The engines that drive the stages, and the interface of those that read from a broker."""
