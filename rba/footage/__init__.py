"""What `rba score`, `rba search` and `rba extract` do with photos and video."""
