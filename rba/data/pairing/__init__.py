"""What layouts share: matching files by name, finding photos, and choosing a split."""
