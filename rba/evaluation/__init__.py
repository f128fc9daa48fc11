"""A segmenter over a dataset: figures, submissions, calibration and the paper's analyses."""
