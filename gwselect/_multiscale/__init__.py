"""Multiscale GWR: a bandwidth for each column of the design.

`additive` holds the pooled model (`pooling=True`), and `backfitting` the classic one. The modules
here are what the two share: the working model, the steps of a fit, selection, variances and
cross-validation. The pooled model's bases, posterior draws and test of variation are here too.
"""
