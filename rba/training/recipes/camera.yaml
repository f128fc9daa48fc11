# Fits a model to a camera, from frames without labels. It is a short run on few samples.
# `matching` and `common_vote_weight` are those of the model's last run.
steps: 200
batch_size: 8
cache_samples: 400
max_gradient_norm: 1.0
mask_loss: dense
objective: likelihood
outlier_weight: 4.0
inlier_weight: 12.0
paste: staged
paste_probability: 0.7
scene_probability: 0.25
pool_size: 0

# The heads of a light model, such as the default, are too small to learn a bonnet.
if_light_model:
  scope: decoders
  learning_rate: 3.0e-4
  crop: [308, 504]
  keep_start: 0.2

# With --scope all, or for EoMT.
if_nothing_to_cache:
  cache_samples: 0
  steps: 100
