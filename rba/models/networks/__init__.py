"""The architectures, their parts, and the input that they take."""
