"""What the model does in a search: from a photo or a chunk of video to the things in it."""
