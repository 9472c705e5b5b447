"""A separate linear regression in each zone, as the strike method has it."""

from dataclasses import replace

import numpy as np

from ..._common.arithmetic import ratio
from ..._data.panel import Panel
from .anomalies import Anomalies
from .index import Array, Index, LinearModule
from .preprocessing import seasonal_mean

_RIDGES = np.geomspace(1e-8, 100, 41)


class SiteLinear(LinearModule):
    """Each site's own weights, which its context holds."""

    def weights_at(self, context: dict[str, Array]) -> Array:
        return context["weights"]


def zone_regressions(panel: Panel) -> Index:
    """Least squares with one ridge for all zones, chosen by generalised cross-validation.

    The ridge vanishes where history is long, and keeps the fit sane where features rival the periods in number.
    Along the eigenvectors of a zone's correlation matrix, with variances `v`, a slope is `relation / (v + ridge)`.
    """
    weight, level = panel.weight, panel.zone_mean(panel.loss)
    zone, size = panel.zone_of_site, panel.features.shape[-1]
    as_one_site = replace(panel, sites=panel.zones, site=np.arange(len(weight))[:, None] + 0 * panel.site)
    centre = seasonal_mean(as_one_site, panel.features)
    anomalies = (panel.features - as_one_site.weather.look_up(centre)).reshape(len(weight), -1, size)
    weighted = np.swapaxes(anomalies, 1, 2) * weight.reshape(len(weight), 1, -1)
    covariance = weighted @ anomalies
    spread = np.sqrt(np.diagonal(covariance, axis1=1, axis2=2))
    scale = ratio(np.ones_like(spread), spread * (spread > 1e-12 * np.abs(centre).max(axis=1)))
    variances, axes = np.linalg.eigh(covariance * scale[:, None] * scale[..., None])
    variances = np.maximum(variances, 0.0)
    target = (panel.loss - level[:, None, None]).reshape(len(weight), -1)
    relation = np.vecmat(np.matvec(weighted, target) * scale, axes)
    total, periods = panel.zone_deviation(panel.loss) ** 2, np.maximum(weight.any(axis=1).sum(axis=-1), 1)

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
