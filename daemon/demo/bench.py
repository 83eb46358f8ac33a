"""The bench under the name that an earlier release documented."""

from ...simulation.demo.bench import Bench

__all__ = ["Bench"]
