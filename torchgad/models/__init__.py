"""What users write, and the check of it."""
