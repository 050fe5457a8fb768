"""Short names for the array types that the core passes around."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.floating[Any]]
Indices = NDArray[np.integer[Any]]
Mask = NDArray[np.bool_]
Precision = type[np.floating[Any]]

# Named inputs that broadcast together: (samples, 1), (1, times), (samples, times) or a number.
Values = Mapping[str, Array | float]
Design = Mapping[str, float]
