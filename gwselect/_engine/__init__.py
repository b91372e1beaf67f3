"""Runs an estimator at many targets, and searches for a bandwidth.

The main classes are imported here for the layers above.
"""

# ruff: noqa: F401
from gwselect._engine.bandwidth import Bandwidth
from gwselect._engine.design import Design, Layout
from gwselect._engine.estimator import Estimator
from gwselect._engine.neighborhoods.base import Neighborhoods
from gwselect._engine.records import Detail, Estimates, Sample, Status, Targets
from gwselect._engine.runner import Runner, Workers
from gwselect._engine.smoother import Smoother
