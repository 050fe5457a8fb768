"""From measurements to a block for a study."""

from outlast.fitting.api import fit
from outlast.fitting.block import Fit

__all__ = ["Fit", "fit"]
