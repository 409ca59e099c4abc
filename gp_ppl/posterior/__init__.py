"""What a fit knows: predictions, leave-one-out scores, evidence and diagnostics."""
