"""Every step that changes a score after its detector gave it. `order` lists them as they run."""
