"""`rba search`: a detector and a tracker turn hours of footage into a ranked list of events."""
