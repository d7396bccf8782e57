import numpy as np

import streamkron as sk
from tests.cases import Case


def shares(model):
    power = model.power.sortby("subject") if "subject" in model.power.dims else model.power
    return power / power.sum()


def cross_shares(model):
    cross = model.cross_power / model.power.sum()
    return np.stack([cross.real, cross.imag])


CASES = [
    Case("periodogram-groups", lambda source, **options: sk.periodogram(source, groups="group", **options), shares),
    Case("periodogram-subjects", lambda source, **options: sk.periodogram(source, groups="subject", **options), shares),
    Case(
        "periodogram-cross",
        lambda source, **options: sk.periodogram(source, cross=True, segment=8, taper=0.5, **options),
        cross_shares,
    ),
]
