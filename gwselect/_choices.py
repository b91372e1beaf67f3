"""The values that arguments may take. It imports nothing heavy, so that `--help` is quick."""

from typing import Literal

ModelName = Literal["gwr", "multiscale_gwr", "svcp", "gw_ridge", "gw_lasso"]
FamilyName = Literal["gaussian", "binomial", "poisson", "negbin", "gamma", "tweedie", "beta", "t"]
LinkName = Literal["identity", "log", "logit", "probit", "cloglog"]
Penalty = Literal["lasso", "enet", "group", "none"]
Tuning = Literal["aic", "bic", "aicc"]
KernelName = Literal["bisquare", "gaussian", "exponential", "tricube", "epanechnikov", "boxcar"]
BandwidthType = Literal["neighbors", "distance", "share"]
CriterionName = Literal["cv", "cv_abs", "aic", "aicc", "gcv"]
Scope = Literal["local", "global"]
RidgeSearch = Literal["joint", "sequential"]
Scale = Literal["response", "mean", "link", "terms"]
Quantity = Literal["mean", "link", "outcome"]
Aggregation = Literal["mean", "sum"]
Interval = Literal["confidence", "prediction"]
