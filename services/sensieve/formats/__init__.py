"""Files and records in, batches out."""
