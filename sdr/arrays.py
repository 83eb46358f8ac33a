"""Names for the types that the radio's side passes around."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Fields = dict[str, Any]
# Samples are in single precision, and channels and plans in double.
Complex = NDArray[np.complexfloating[Any, Any]]
Real = NDArray[np.floating[Any]]
Bits = NDArray[np.uint8]
Indices = NDArray[np.intp]
