"""The outputs that a study can record, one class each."""
