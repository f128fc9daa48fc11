"""Images and video: finding, downloading, unpacking and decoding files."""
