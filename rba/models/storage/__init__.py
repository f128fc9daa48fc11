"""What is stored: a model with its settings, in a folder, on the Hub or in a checkpoint of detectron2."""
