# The paper's comparisons at the paper's scale, for a GPU. What is not set here is the paper's default.
seeds: [0, 1, 2]
train:
  architecture: one_level
  backbone: microsoft/swin-base-patch4-window12-384-in22k
  scope: all
  steps: 90000
finetune: {}
measure:
  split: val
  class_frames: 500
  longest_side: 2048
scorers: [rba, max_logit, energy, max_softmax, entropy, standardized_max_logit, mahalanobis]
vary_finetune:
  objective: [rba, mse, l1, bce, kl, pebal, dense_hybrid]
  scope: [heads, decoder, pixel_decoder, all]
  alpha: [-0.1, -0.01, 0, 2, 5, 10]
  paste_probability: [0.05, 0.1, 0.2, 0.4]
  steps: [1000, 2000, 3000, 4000, 5000]
vary_train:
  decoder_layers: [1, 3, 6, 9]
  queries: [20, 50, 100]
  backbone: [microsoft/swin-base-patch4-window12-384-in22k, microsoft/resnet-101]
