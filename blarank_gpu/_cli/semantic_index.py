"""Latent semantic indexing: cosines between tf-idf vectors, in the space above a threshold."""

from collections.abc import Sequence
from typing import Any

from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.preprocessing import normalize

from .._arrays.contract import Host
from ..sklearn import ThresholdSVD


class SemanticIndex:
    def __init__(self, documents: Sequence[str], **settings: Any) -> None:
        """Index the documents. The settings are those of `ThresholdSVD`."""
        self._vectorizer = TfidfVectorizer(stop_words="english", sublinear_tf=True)
        try:
            weights = self._vectorizer.fit_transform(documents)
        except ValueError:
            raise ValueError("the documents hold no words to search, stop words apart") from None
        self._projection = ThresholdSVD(**settings).fit(weights)
        self.rank: int = self._projection.n_components_
        if self.rank == 0:
            raise ValueError("the stopping rule keeps no singular value, so nothing can be ranked")
        self._documents = normalize(self._projection.transform(weights))

    def scores(self, query: str) -> Host:
        weights = self._vectorizer.transform([query])
        if weights.nnz == 0:
            raise ValueError("no word of the query occurs in the documents, stop words apart")
        cosines: Host = self._documents @ normalize(self._projection.transform(weights))[0]
        return cosines
