"""Mask2Former checkpoints as detectron2 saves them, the paper's own among them."""
