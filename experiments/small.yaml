# The paper's comparisons on CamVid with rba-small's architecture, short enough for a CPU.
seeds: [0, 1, 2]
shared:
  split: [train, val]
  mask_loss: dense
  crop: [224, 308]
  scales: [0.75, 1.5]
  batch_size: 8
  max_gradient_norm: 1.0
  workers: 1
train:
  backbone: facebook/dinov2-small
  width: 128
  queries: 25
  steps: 400
  learning_rate: 1.0e-3
  cache_samples: 240
finetune:
  # Whole COCO photos do not fit into CamVid's frames.
  paste: instances
  paste_probability: 0.2
  steps: 120
  batch_size: 4
  learning_rate: 3.0e-4
  cache_samples: 160
measure:
  split: test
  class_frames: 30
  longest_side: 672
scorers: [rba, max_logit, energy, max_softmax, entropy, standardized_max_logit, mahalanobis]
vary_finetune:
  objective: [rba, mse, l1, bce, kl, pebal, dense_hybrid]
  scope: [heads, decoder, pixel_decoder, all]
  alpha: [-0.1, 2, 5, 10]
  paste_probability: [0.05, 0.2, 0.4]
  steps: [40, 120, 360]
vary_train:
  decoder_layers: [1, 6]
  queries: [12, 25, 100]
  backbone: [facebook/dinov2-small, microsoft/resnet-50]
