# From rba-small to rba-small-2. README.md has the commands.
model: rba-small
max_pixels: 340000
min_pixels: 340000
second_look: true

scope: decoders
steps: 900
batch_size: 8
learning_rate: 8.0e-4
max_gradient_norm: 1.0
keep_start: 0.1
matching: fixed
mask_loss: dense
objective: likelihood
outlier_weight: 4.0
inlier_weight: 6.0
common_vote_weight: 2.0

ordinary_probability: 0.65
scene_probability: 0.2
paste: staged
paste_probability: 0.9
pool_size: 0
# Street furniture and plants are ordinary on a road, and large furniture is mostly covered by other things.
exclude_categories: [bench, parking meter, fire hydrant, potted plant, broccoli, dining table, bed, sink, tie]
crop: [308, 504]
scales: [0.85, 1.6]
camera_changes: true
cache_samples: 2400
seed: 2
workers: 1
