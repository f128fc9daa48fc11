"""How a segmenter runs: on which device, at which precision, in which batches, and in how many processes."""
