"""Bayesian solvers: Flipout layers, their Pyro model and guide, prediction with a spread, and its calibration."""

from pixelfem.bayes.flipout import Flipout, bayesian_twin, to_bayesian
from pixelfem.bayes.importing import import_pyro
from pixelfem.bayes.model import BayesianModel
from pixelfem.bayes.network import Bayes, BayesianNetwork

__all__ = ["Bayes", "BayesianModel", "BayesianNetwork", "Flipout", "bayesian_twin", "import_pyro", "to_bayesian"]
