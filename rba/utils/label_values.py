"""What the values of a label map mean. This imports nothing, so that the losses need torch alone."""

# In anomaly labels.
INLIER, ANOMALY, VOID = 0, 1, 255

# Training masks hold class ids, VOID and these two.
ORDINARY = 253  # Not an outlier, but of no particular class.
OUTLIER = 254
