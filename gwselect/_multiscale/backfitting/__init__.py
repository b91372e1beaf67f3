"""Classic multiscale GWR: a kernel regression for each column, joined by backfitting."""
