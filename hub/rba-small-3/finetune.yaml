# From rba-small-2 to rba-small-3. README.md has the commands.
model: rba-small-2
recipe: camera

scope: decoders
steps: 900
batch_size: 8
learning_rate: 8.0e-4
keep_start: 0.45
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
seed: 3
workers: 1
