"""How a segmenter runs: at which precision, in which batches, and in how many processes."""
