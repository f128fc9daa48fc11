# A light mask classifier on a frozen DINOv2, which is the architecture of the default model.
architecture: light
backbone: facebook/dinov2-small
scope: decoders
steps: 2000
