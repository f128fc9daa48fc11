"""`rba score`: the map and the objects of every frame."""
