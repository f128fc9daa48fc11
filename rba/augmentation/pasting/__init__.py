"""Ways of pasting outliers beyond the paper's."""
