# From rba-small-2 to rba-base. README.md has the commands.
model: rba-small-2
backbone: facebook/dinov2-base
recipe: camera

scope: decoders
steps: 1200
batch_size: 8
learning_rate: 8.0e-4
keep_start: 0.4
hysteresis: 0.5
inlier_weight: 6.0

ordinary_probability: 0.6
hard_negative_probability: 0.5
scene_probability: 0.2
paste: perspective
paste_probability: 0.9
crop: [308, 504]
scales: [0.85, 1.6]
camera_changes: true
cache_samples: 2000
mixed_precision: int8
seed: 3
workers: 1
