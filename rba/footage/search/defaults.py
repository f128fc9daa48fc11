"""Apart from the rest, so that the command's help needs no torch."""

# In seconds. Whatever is in view for this long is in a sample.
EVERY = 1.0
# 672×378 in a frame of 16:9.
SCREEN_PIXELS = 254_016
