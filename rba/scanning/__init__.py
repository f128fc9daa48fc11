"""`rba score`: from photos and footage to maps, findings and a report."""
