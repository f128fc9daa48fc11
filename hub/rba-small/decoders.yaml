# Stage 3 of rba-small: all but the backbone, averaged with stage 2, on the same cached samples.
scope: decoders
steps: 600
learning_rate: 8.0e-4
outlier_weight: 1.2
keep_start: 0.3

split: [train, val]
matching: fixed
mask_loss: dense
paste: instances
paste_probability: 0.8
scene_probability: 0.2
pool_size: 0
# Street furniture and plants are ordinary on a road, and large furniture is mostly covered by other things.
exclude_categories: [bench, parking meter, fire hydrant, potted plant, broccoli, dining table, bed, sink, tie]
inlier_weight: 2.0
crop: [336, 448]
scales: [0.95, 2.0]
camera_changes: true
cache_samples: 2400
max_gradient_norm: 1.0
mixed_precision: bf16
batch_size: 8
seed: 1
workers: 1
