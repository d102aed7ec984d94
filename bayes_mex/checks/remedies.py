"""What mends each failed check. A model replaces those that it has a better argument for, or lacks."""

from __future__ import annotations

from typing import NamedTuple


class Remedy(NamedTuple):
    """An estimate with any of the `options` allows for the breach, and so passes."""

    text: str
    options: tuple[str, ...] = ()


ROBUST = Remedy("Pass robust=True.", ("robust", "cluster"))
RESCALE = Remedy("Model the outcome on another scale, such as its logarithm.")
BY_UNIT = Remedy("Pass cluster= with the unit column.", ("cluster",))

USUAL = {
    "tails": ROBUST,
    "skewness": Remedy(f"{RESCALE.text} Or pass robust=True, which mends the intervals.", ROBUST.options),
    "unequal_variances": ROBUST,
    "changing_variance": Remedy(f"{RESCALE.text} Or fit runs of periods that have one variance."),
    "residual_dependence": Remedy(
        "Pass these weights as error= too. If they are there already, try other weights or further terms.",
        ("robust clusters",),
    ),
    "serial_correlation": Remedy("Add the regressors' past values, or use periods that lie further apart."),
    "overdispersion": Remedy("Pass family='negative_binomial'."),
    "islands": Remedy(
        "List 'Intercept' in contextual=, which gives the islands their own. Or give them their nearest neighbours."
    ),
    "group_dummies": Remedy(
        "Remove the dummies, and use Network(group=) for groups that hold the ties, or Multilevel for regions."
    ),
    "identification": Remedy("Use the intervals of fit(), with priors that you can defend, or drop a term."),
    "rival_modes": Remedy(
        "fit() covers both if its chains move between them, and warns otherwise. Then drop a term."
    ),
    "mundlak": Remedy("Pass effects='fixed', or add each unit's means of the regressors as terms."),
    "sandwich": Remedy("Use fit(robust=True), which has the sandwich's spread."),
}
