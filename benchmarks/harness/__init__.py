"""Declares, runs and reports workloads. The docstring of `benchmarks` shows how to add one."""

from .workload import BEST_PEER, AtLeast, AtMost, Figure, Rate

__all__ = ["BEST_PEER", "AtLeast", "AtMost", "Figure", "Rate"]
