"""Networks, fast paths, conversion and the Hub."""
