# Stage 1 of rba-small: the known classes. README.md has the commands.
split: [train, val]
backbone: facebook/dinov2-small
backbone_layers: [6, 9, 12]
queries: 16
matching: fixed
mask_loss: dense
crop: [336, 448]
scales: [0.95, 2.0]
camera_changes: true
cache_samples: 936
steps: 1800
batch_size: 8
learning_rate: 2.0e-3
max_gradient_norm: 1.0
mixed_precision: bf16
min_pixels: 500000
workers: 1
