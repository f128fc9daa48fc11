"""Training samples: AnomalyMix, the other ways of pasting outliers, and the transforms."""
