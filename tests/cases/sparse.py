import numpy as np

import streamkron as sk
from tests.cases import Case


def right(model):
    return model.right


def case(name, **settings):
    method = getattr(sk, name)
    return Case(name, lambda source, **options: method(source, 2, **settings, **options), right, needs_data=True)


CASES = [
    case("sparse_svd", center="within", sparse="v"),
    case("gmd", center="pooled", row_metric=sk.metrics.ar_precision(0.4), column_metric=sk.metrics.smoother(2)),
    case("gpca", row_metric=np.eye(12) + 0.3),
    case("sparse_gmd", center="within", row_metric=sk.metrics.ar_precision(0.4)),
    case("sparse_gpca"),
]
