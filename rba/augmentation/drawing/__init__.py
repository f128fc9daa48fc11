"""Things that are drawn rather than photographed."""
