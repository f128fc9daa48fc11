"""Datasets: their layouts, their labels and class names, and frames without labels."""
