"""The linear system of one pressure model, with x = (Cp, C2, C3, Ce) in mg/L and time in minutes."""

import numpy as np
from numpy.typing import NDArray

from tivaguard.models._pk import Pk


def system_matrix(pk: Pk, ke0_per_min: float) -> NDArray[np.float64]:
    """A of dx/dt = Ax + Bu. The input, in mg/min, enters Cp alone, divided by V1."""
    out = pk.cl1_l_min + pk.cl2_l_min + pk.cl3_l_min
    return np.array(
        [
            [-out / pk.v1_l, pk.cl2_l_min / pk.v1_l, pk.cl3_l_min / pk.v1_l, 0],
            [pk.cl2_l_min / pk.v2_l, -pk.cl2_l_min / pk.v2_l, 0, 0],
            [pk.cl3_l_min / pk.v3_l, 0, -pk.cl3_l_min / pk.v3_l, 0],
            [ke0_per_min, 0, 0, -ke0_per_min],
        ]
    )
