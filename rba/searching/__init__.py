"""`rba search`: from hours of footage to a short list of things, and from their marks to a set to label."""
