"""From stored pictures and drawn shapes to pixels and label values."""
