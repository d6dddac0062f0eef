from jadmm import models
from jadmm.algorithms.ladmap import ladmap
from jadmm.algorithms.ladmpsap import ladmpsap, ladmpsap_rule
from jadmm.problems.blocks import block
from jadmm.problems.separable import separable

__all__ = ["block", "ladmap", "ladmpsap", "ladmpsap_rule", "models", "separable"]
