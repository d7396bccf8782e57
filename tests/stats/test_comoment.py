import copy

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from streamkron.core.batch import Batch
from streamkron.core.errors import NotFinite
from streamkron.core.tree import flatten, revive
from streamkron.stats.comoment import Comoment, pool

RNG = np.random.default_rng(0)
X = RNG.normal(size=(900, 20, 19)) + 1e6
Y = RNG.integers(0, 5, 900)
LABELS = np.array(["b", "a", "c"], object)[np.r_[RNG.integers(0, 2, 800), np.full(100, 2)]]
FLAT = np.c_[X.reshape(900, -1), Y]
STATISTIC = Comoment({"x": 380, "y": 1}, by="label", parts=3)


def folded(start, stop, step=900, statistic=STATISTIC, x=X):
    state = statistic.empty()
    for at in range(start, stop, step):
        span = slice(at, min(at + step, stop))
        arrays = {"x": x[span], "y": Y[span], "label": LABELS[span]}
        state = statistic.add(state, Batch(arrays, range(span.start, span.stop), x[span].shape))
    return state


def assert_moments_of(moments, values):
    assert moments.subjects == len(values)
    assert_allclose(moments.mean, values.mean(0), rtol=1e-13)
    assert_allclose(moments.comoment / len(values), np.cov(values.T, bias=True), atol=1e-9)
    assert_array_equal(moments.comoment, moments.comoment.T)


@pytest.mark.parametrize("step", [7, 900])
def test_matches_numpy_far_from_zero(step):
    assert_moments_of(pool(folded(0, 900, step, Comoment({"x": 380, "y": 1}))), FLAT)
    state = folded(0, 900, step)
    assert state.labels == ["a", "b", "c"]
    assert_moments_of(pool(state, ["a"]), FLAT[LABELS == "a"])
    assert_moments_of(pool(state, without=["a"]), FLAT[LABELS != "a"])
    assert_allclose(pool(state, within=True).comoment, sum(pool(state, [label]).comoment for label in "abc"))


def test_merge_and_subtract_with_labels_that_come_and_go():
    first, second = folded(0, 500), folded(500, 900)
    before = copy.deepcopy((first, second))
    whole = revive(STATISTIC.empty(), flatten(STATISTIC.merge(first, second)))
    assert_moments_of(pool(whole), FLAT)
    rest = STATISTIC.subtract(whole, second)
    assert rest.labels == ["a", "b"]
    assert_moments_of(pool(rest), FLAT[:500])
    np.testing.assert_equal(flatten((first, second)), flatten(before))


def test_spans_and_other_centres():
    moments = pool(folded(0, 900))
    assert_allclose(moments.about(0)[STATISTIC.span("y"), STATISTIC.span("x")], [Y @ FLAT[:, :-1]])


def test_a_constant_entry_is_exactly_zero():
    x = X.copy()
    x[:, 0, 0] = 0.1
    assert not pool(STATISTIC.merge(folded(0, 500, 70, x=x), folded(500, 900, x=x))).comoment[0].any()


@pytest.mark.parametrize("bad", [np.nan, np.inf, 1e200])
def test_notices_what_is_not_finite(bad):
    x = X.copy()
    x[5, 1, 1] = bad
    with pytest.raises(NotFinite):
        folded(0, 20, x=x)
