"""Where places lie in relation to one another."""

import numpy as np

LAG_SUFFIX = " (neighbours)"
EARTH_KM = 6371.0


def on_sphere(coordinates: np.ndarray) -> np.ndarray:
    """Unit vectors for (lat, lon) degrees, so that distances hold near the poles and across the date line."""
    lat, lon = np.radians(coordinates).T
    return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=1)
