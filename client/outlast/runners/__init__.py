"""Runs users' simulators, on their side of the connection."""

from outlast.runners.runner import Runner, manual_fingerprint, open_runner
from outlast.runners.spec import Abandoned, Outcome, Point

__all__ = ["Abandoned", "Outcome", "Point", "Runner", "manual_fingerprint", "open_runner"]
