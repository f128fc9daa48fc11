"""`AnomalySegmenter` and its `Result`."""
