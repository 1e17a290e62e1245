"""Effective properties of a material's element fields."""

from pixelfem.homogenisation.result import Effective

__all__ = ["Effective"]
