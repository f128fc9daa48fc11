"""One training loop; objectives and trainable scopes plug into it."""
