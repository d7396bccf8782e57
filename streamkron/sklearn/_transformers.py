"""Estimators that turn each sample into a row of features."""

from typing import Any, Self

import numpy as np
from sklearn.base import ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils.metaestimators import available_if

import streamkron as sk
from streamkron.core.errors import InputError
from streamkron.core.types import Array
from streamkron.sklearn._base import Estimator, features


class _Transformer(ClassNamePrefixFeaturesOutMixin, TransformerMixin, Estimator):  # type: ignore[misc]
    def fit(self, X: Any, y: Any = None) -> Self:
        return self._fit(self._source(X, reset=True))

    def _updates(self) -> bool:
        """Whether new samples can be added without the old ones."""
        return False

    @available_if(lambda self: self._updates())  # type: ignore[untyped-decorator]
    def partial_fit(self, X: Any, y: Any = None) -> Self:
        """Add samples. The result equals a fit on all of them."""
        return self._update(self._source(X)) if hasattr(self, "model_") else self.fit(X)


class _Cores(_Transformer):
    def transform(self, X: Any) -> Array:
        """Each sample's core, flattened."""
        source = self._source(X)
        table = features(self.model_.transform(source, **self._running()), left_out=self.model_.left is None)
        if table.shape[1] != self._n_features_out or np.isnan(table).any():
            raise InputError("these samples differ in length, so their cores do too. Cut them to the fitted length.")
        return table

    @property
    def _n_features_out(self) -> int:
        left, right, frame = self.model_.left, self.model_.right, self.model_._frame
        return int(
            (frame.rows if left is None else left.shape[1]) * (frame.columns if right is None else right.shape[1])
        )

    def inverse_transform(self, X: Any) -> Array:
        """The matrices that these flattened cores stand for."""
        right, frame = self.model_.right, self.model_._frame
        cores = np.asarray(X).reshape(len(X), -1, frame.columns if right is None else right.shape[1])
        cores = frame.layout.row.expand(cores, 1) if self.model_.left is None else cores
        return np.asarray(self.model_.inverse_transform(cores))


class _Blocks(_Cores):
    def _updates(self) -> bool:
        return bool(self.center != "across")


class APVD(_Blocks, function=sk.apvd):
    """``apvd``. The features are each sample's core.

    Examples:
        >>> import numpy as np
        >>> from streamkron.sklearn import APVD
        >>> APVD(k=(4, 3)).fit_transform(np.random.default_rng(0).normal(size=(10, 30, 20))).shape
        (10, 12)
    """


class PVD(_Blocks, function=sk.pvd):
    """``pvd``. The features are each sample's core."""


class _Scatters(_Cores):
    def _updates(self) -> bool:
        return True


class TwoDSVD(_Scatters, function=sk.twodsvd):
    """``twodsvd``. The features are each sample's core. With many rows, ``partial_fit`` keeps the old samples."""


class TwoDPCA(_Scatters, function=sk.twodpca):
    """``twodpca``. The features are each sample's core."""


class GLRAM(_Cores, function=sk.glram):
    """``glram``. The features are each sample's core."""


class _Networks(_Transformer):
    def transform(self, X: Any) -> Array:
        """Each sample's correlations between components: the upper triangle, by rows."""
        source = self._source(X)
        matrices = np.asarray(self.model_.connectivity(source, **self._running()))
        return matrices[:, *np.triu_indices(matrices.shape[1], 1)]

    @property
    def _n_features_out(self) -> int:
        count = self.model_.maps.sizes["component"]
        return int(count * (count - 1) // 2)


class SpatialICA(_Networks, function=sk.spatial_ica):
    """``spatial_ica``. The features are each sample's connectivity."""

    def _updates(self) -> bool:
        return True


class GPICS(_Networks, function=sk.gpics):
    """``gpics`` of one group. The features are each sample's connectivity."""


class _Whitening(_Transformer):
    _least_samples = 2

    def _updates(self) -> bool:
        return bool(self.route != "passes")

    def transform(self, X: Any) -> Array:
        """Each sample whitened, and flattened."""
        source = self._source(X)
        return features(self.model_.whiten(source, **self._running()), left_out=True)

    @property
    def _n_features_out(self) -> int:
        return int(self.model_._frame.rows * self.model_._frame.columns)

    def score_samples(self, X: Any) -> Array:
        """Each sample's log-likelihood."""
        source = self._source(X)
        return np.array(self.model_.score(source, **self._running())["log_likelihood"])

    def score(self, X: Any, y: Any = None) -> float:
        """The mean log-likelihood, by which a grid search compares covariances."""
        return float(self.score_samples(X).mean())


class KroneckerCovariance(_Whitening, function=sk.kronecker_covariance):
    """``kronecker_covariance``. The features are each sample's whitened values."""


class RFF(_Whitening, function=sk.rff):
    """``rff``. The features are each sample's whitened values."""


class _Scores(_Transformer):
    _matrices, _tables = False, True

    def transform(self, X: Any) -> Array:
        """Each sample's scores."""
        source = self._source(X)
        return np.array(self.model_.transform(source, **self._running()))

    @property
    def _n_features_out(self) -> int:
        return len(self.model_.singular_values)


class SparseSVD(_Scores, function=sk.sparse_svd):
    """``sparse_svd`` of a (sample, feature) table. The features are the scores."""


class GMD(_Scores, function=sk.gmd):
    """``gmd`` of a (sample, feature) table. The features are the scores."""


class GPCA(_Scores, function=sk.gpca):
    """``gpca`` of a (sample, feature) table. The features are the scores."""


class SparseGMD(_Scores, function=sk.sparse_gmd):
    """``sparse_gmd`` of a (sample, feature) table. The features are the scores."""


class SparseGPCA(_Scores, function=sk.sparse_gpca):
    """``sparse_gpca`` of a (sample, feature) table. The features are the scores."""
