# The paper's fine-tune with outliers (section 3.4 and the appendix), as the authors' code runs it.
scope: heads
steps: 2000
batch_size: 16
learning_rate: 1.0e-4
weight_decay: 0.05
max_gradient_norm: 0.01
mask_loss: points
matching: hungarian
objective: rba
alpha: 5.0
outlier_weight: 1.0
paste: photos
paste_probability: 0.1
pool_size: 300
min_outlier_side: 480
crop: [512, 1024]
scales: [0.5, 2.0]
