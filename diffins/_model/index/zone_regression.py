"""A separate linear regression in each zone, as the strike method has it."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..._common.arrays import Array, Context, ratio
from ..._data.device_panel import PanelBlock
from ..._data.panel import Panel
from ..._data.weather import WeatherBlock
from ..._runtime import exactly_over_zones
from .index import Anomalies, Index, LinearModule
from .preprocessing import ROUNDING, normal_weather

_RIDGES = np.geomspace(1e-8, 100, 41)


class SiteLinear(LinearModule):
    """Each site's own weights, which its context holds."""

    def weights_at(self, context: Context) -> Float[Array, " inputs"]:
        return context["weights"]


def zone_regressions(panel: Panel) -> Index:
    """Least squares with one ridge for all zones, chosen by generalised cross-validation.

    The ridge vanishes where history is long, and keeps the fit sane where features rival the periods in number.
    Along the eigenvectors of a zone's correlation matrix, with variances `v`, a slope is `relation / (v + ridge)`.
    """
    level, zone, size = panel.losses.mean, panel.zone_of_site, panel.features.shape[-1]
    centre = normal_weather(replace(panel, sites=panel.zones, site=np.arange(len(level))[:, None] + 0 * panel.site))
    covariance, with_loss = _covariances(panel, panel.weather, centre)
    spread = np.sqrt(np.diagonal(covariance, axis1=1, axis2=2))
    scale = ratio(np.ones_like(spread), spread * (spread > ROUNDING * np.abs(centre).max(axis=1)))
    variances, axes = np.linalg.eigh(covariance * scale[:, None] * scale[..., None])
    variances = np.maximum(variances, 0.0)
    relation = np.vecmat(with_loss * scale, axes)
    total, periods = panel.losses.deviation**2, np.maximum(panel.tally.periods, 1)

    def validation_error(ridge: float) -> float:
        """`Σ residual variance / (1 − degrees of freedom / periods)²` over the zones."""
        explained = np.sum(relation**2 * (variances + 2 * ridge) / (variances + ridge) ** 2, axis=1)
        freedom = 1 - (1 + np.sum(variances / (variances + ridge), axis=1)) / periods
        errors = np.maximum(total - explained, 0.0) / np.maximum(freedom, 1e-3) ** 2
        errors += 1e3 * total * (freedom < 0.05)  # a fit that all but interpolates has no residual to judge it by
        return float(errors[periods > 2].sum())

    slopes = np.matvec(axes, relation / (variances + min(_RIDGES, key=validation_error))) * scale
    transform = Anomalies(centre[zone], np.eye(size))
    return Index(transform, SiteLinear(), level[zone], np.ones(len(zone)), {"weights": slopes[zone]}, None)


@exactly_over_zones
def _covariances(
    block: PanelBlock, weather: WeatherBlock, centre: Float[Array, "zones units seasons features"]
) -> tuple[Float[Array, "zones units ..."], ...]:
    """Give the covariances of each zone's features with one another, and with its loss."""
    anomalies = weather.features - weather.look_up(centre[:, None])
    weighted, target = anomalies * block.weight[..., None], block.loss - block.mean(block.loss)[:, None, None]
    return jnp.einsum("zuta,zutb->zab", weighted, anomalies), jnp.einsum("zuta,zut->za", weighted, target)
