"""Expression trees, and one file for each operation on them."""
