"""The losses beside the outlier objective, and the labels that all losses read."""
