"""What the model does in a search: from a photo or a stretch of video to the things in it."""
