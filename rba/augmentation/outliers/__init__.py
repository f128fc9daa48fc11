"""The outliers to paste, from COCO or from cut-outs."""
