# A stock Mask2Former, narrow enough for two CPU cores. README.md has the command.
architecture: mask2former
backbone: facebook/dinov2-small
width: 128
decoder_layers: 3
architecture_options:
  - encoder_layers=1
  - num_attention_heads=4
  - encoder_feedforward_dim=512
  - dim_feedforward=1024
  - train_num_points=2048
# As in CamVid's own labels. The point loss would teach the model to reject what is left void.
merge_classes: [terrain=tree, wall=building, guard rail=fence]
crop: [336, 448]
scales: [1.0, 2.2]
camera_changes: true
cache_samples: 2000
steps: 5000
batch_size: 4
learning_rate: 6.0e-4
max_gradient_norm: 1.0
min_pixels: 600000
max_pixels: 705600
workers: 1
decoders_only: true
