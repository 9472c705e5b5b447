"""A Gaussian copula from rank correlations."""

from typing import NamedTuple

import numpy as np
import pandas as pd

_FEWEST_COMMON_YEARS = 5


class Copula(NamedTuple):
    mixing: np.ndarray  # independent normals times this have the copula's correlations
    repair: float  # the most that making the matrix valid moved a correlation


def copula(ratios: np.ndarray, linked: np.ndarray | bool = True) -> Copula:
    """From (series, years) ratios with NaN at the gaps. Pairs that are not `linked` are independent."""
    ranks = pd.DataFrame(ratios.T).corr("spearman", min_periods=_FEWEST_COMMON_YEARS).fillna(0.0).to_numpy()
    wanted = 2 * np.sin(np.pi * ranks * linked / 6)  # the normals' correlation that gives this rank correlation
    np.fill_diagonal(wanted, 1.0)
    # Gaps, and more series than years, leave negative eigenvalues. They become zero, and the variances 1 again.
    values, vectors = np.linalg.eigh(wanted)
    # Of all roots, the symmetric one stays nearest the independent draws, which other models share.
    root = (vectors * np.sqrt(np.maximum(values, 0.0))) @ vectors.T
    mixing = root / np.linalg.norm(root, axis=0)
    return Copula(mixing, float(np.abs(mixing.T @ mixing - wanted).max()))
