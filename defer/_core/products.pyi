import numpy as np
from numpy.typing import NDArray

__pyx_capi__: dict[str, object]

def padded(n_rows: int, n_columns: int) -> NDArray[np.float32]: ...
