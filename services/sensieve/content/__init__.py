"""The content stage: every reading against its own sensor's past. `stage.ContentStage` runs the steps."""
