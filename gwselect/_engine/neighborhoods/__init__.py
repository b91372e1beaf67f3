"""The neighbours of a block of targets, and their weighted cross-products, by kind of kernel."""
