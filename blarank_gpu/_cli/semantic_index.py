"""Latent semantic indexing, blended with the words themselves so that no exact match is buried."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from sklearn.feature_extraction.text import CountVectorizer
from sklearn.preprocessing import normalize

from .._arrays.contract import Host
from ..sklearn import ThresholdSVD
from .words import terms

# A text with less than this of its length in the latent space has no direction there to speak of.
_LEAST_LENGTH = 0.02
# With this power, only a document with nearly all of the query's weight gets much for that.
_COVERAGE_POWER = 4


class SemanticIndex:
    def __init__(self, documents: Sequence[str], **settings: Any) -> None:
        """Index the documents. The settings are those of `ThresholdSVD`."""
        self._counter = CountVectorizer(analyzer=terms, dtype=np.float64)
        try:
            counts = self._counter.fit_transform(documents)
        except ValueError:
            raise ValueError("the documents hold no words to search") from None
        # A word that is everywhere weighs next to nothing, so no stop list is needed.
        self._rarity = np.log((1 + len(documents)) / np.bincount(counts.indices))
        self._weights = self._weighted(counts)
        self._projection = ThresholdSVD(**settings).fit(self._weights)
        self.rank: int = self._projection.n_components_
        if self.rank == 0:
            raise ValueError("the stopping rule keeps no singular value, so nothing can be ranked")
        self._directions = self._latent(self._weights)

    def scores(self, query: str) -> Host:
        """Between 0 and 1. A document with all the query's words has a half or more."""
        counts = self._counter.transform([query])
        if counts.nnz == 0:
            raise ValueError("no word of the query occurs in the documents")
        weights = self._weighted(counts)
        latent = np.maximum(self._directions @ self._latent(weights)[0], 0)
        found = self._weights[:, weights.indices]
        lexical, coverage = found @ weights.data, found.sign() @ weights.data**2
        scores: Host = (latent + lexical) / 4 + coverage**_COVERAGE_POWER / 2
        return scores

    def _weighted(self, counts: Any) -> Any:
        counts.data = (1 + np.log(counts.data)) * self._rarity[counts.indices]
        return normalize(counts)

    def _latent(self, weights: Any) -> Host:
        points = self._projection.transform(weights)
        lengths = np.linalg.norm(points, axis=1, keepdims=True)
        directions: Host = points / np.maximum(lengths, _LEAST_LENGTH)
        return directions
