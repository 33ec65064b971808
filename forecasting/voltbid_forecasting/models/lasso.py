"""The LASSO for many outputs that share their regressors, by ADMM (Boyd et al. 2011, 6.4).

One matrix inverse serves every output, and a step is one matrix product.
"""

import numpy as np

from voltbid import Floats

_RELAXATION = 1.6
# The augmented Lagrangian's weight, as a multiple of the mean penalty.
_STIFFNESS = 8.0


def lasso(gram: Floats, moments: Floats, penalties: Floats, steps: int = 40) -> Floats:
    """For each column ``m`` of ``moments``, the ``b`` that minimises
    ``b @ gram @ b / 2 - m @ b + penalty * sum(abs(b))``.
    """
    stiffness = _STIFFNESS * max(float(penalties.mean()), 1e-6)
    inverse = np.linalg.inv(gram + stiffness * np.eye(len(gram)))
    # A few dozen steps come nowhere near the limit of single precision, which is twice as quick.
    ridge, pull, threshold = (
        each.astype(np.float32)
        for each in (inverse @ moments, stiffness * inverse, penalties / stiffness)
    )
    sparse, dual = np.zeros_like(ridge), np.zeros_like(ridge)
    for _ in range(steps):
        dense = ridge + pull @ (sparse - dual)
        moved = _RELAXATION * dense + (1 - _RELAXATION) * sparse + dual
        dual = np.minimum(np.maximum(moved, -threshold), threshold)
        sparse = moved - dual
    return sparse.astype(np.float64)
