"""The user's choices for direct estimates: how to mend their variances, and on what scale."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from saekit.core.messages import SaekitError, note
from saekit.core.options import choose
from saekit.data.areas import AreaTable
from saekit.methods.area_level.table import DirectValues
from saekit.methods.area_level.transforms import Transform, automatic_transform
from saekit.methods.area_level.variances import settle_variances


@dataclass(frozen=True)
class Treatment:
    """What the user asks to be done with direct estimates and their variances."""

    from_survey: bool
    has_variances: bool
    has_df: bool
    has_n_effective: bool
    smooth: bool | None
    zero_variance: str | None
    transform: str | None

    def __post_init__(self) -> None:
        choose("transform", "none" if self.transform is None else self.transform, Transform)
        by_size = self.has_n_effective and self.transform == "arcsine"
        if not (self.from_survey or self.has_variances or by_size):
            raise SaekitError(
                "Say how precise the direct estimates are: name a column of variances with "
                "variance= or of standard errors with se=, or pass the result of sae.direct as "
                "direct=."
            )
        if self.has_n_effective and not by_size:
            raise SaekitError("n_effective applies only with transform='arcsine'.")
        smoothing = self.smooth is not None or self.zero_variance is not None
        if by_size and (self.has_variances or self.has_df or smoothing):
            raise SaekitError(
                "n_effective takes the place of the variances. Leave out variance, se, df, smooth "
                "and zero_variance."
            )

    def settled(self, table: AreaTable, values: DirectValues, x: np.ndarray) -> DirectValues:
        """The values with variances that a model can rely on."""
        if self.has_n_effective:
            return values
        return settle_variances(
            table, values, x, self.smooth, self.zero_variance, from_survey=self.from_survey
        )

    def scale_for(self, responses: Sequence[DirectValues]) -> str | None:
        """The one transform of these values: an indicator at one date or at several."""
        if self.transform != "auto":
            return None if self.transform == "none" else self.transform
        suited = {automatic_transform(values) for values in responses}
        if not self.from_survey or self.smooth is False or self.zero_variance or len(suited) > 1:
            return None
        if (transform := suited.pop()) is not None:
            note(
                f"The model was fitted on the {transform} scale, and its estimates carried back.",
                code="transformed",
                transform=transform,
            )
        return transform
