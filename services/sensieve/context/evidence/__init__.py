"""What else is known at a reading's moment: its peers, its covariates and fleet-wide events."""
