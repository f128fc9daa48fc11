"""What the values in masks are called."""
