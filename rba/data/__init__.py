"""Image files, dataset layouts, augmentation and AnomalyMix."""
