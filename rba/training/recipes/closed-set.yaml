# The paper's training on known classes, before any outlier (the appendix, "Closed-Set Training"). It needs GPUs.
architecture: one_level
backbone: microsoft/swin-base-patch4-window12-384-in22k
queries: 100
decoder_layers: 1
scope: all
steps: 90000
batch_size: 16
learning_rate: 1.0e-4
weight_decay: 0.05
max_gradient_norm: 0.01
crop: [512, 1024]
scales: [0.5, 2.0]
