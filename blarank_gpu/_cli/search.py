"""``blarank search``."""

import textwrap
from pathlib import Path
from typing import Any

import click
import numpy as np

from .._files.documents import read_documents
from . import console

_DEFAULT_RTOL = 0.18
# A cosine below this is rounding: the document has nothing in common with the query.
_LEAST_SCORE = 1e-6


@click.command()
@click.argument("documents", type=console.EXISTING)
@click.argument("query", nargs=-1, required=True)
@click.option("-n", "--top", type=click.IntRange(1), default=10, help="How many documents to list.")
@console.rule_options
@console.compute_options
@click.option("--encoding", help="[default: detected]")
@console.json_option
def search(
    documents: Path,
    query: tuple[str, ...],
    top: int,
    encoding: str | None,
    as_json: bool,
    rng: int,
    **settings: Any,
) -> None:
    """Rank documents for a query by latent semantic indexing.

    DOCUMENTS is a folder of text files, or a file with one document a line. Without a stopping
    rule, --rtol is 0.18.
    """
    from .semantic_index import SemanticIndex

    if not console.has_rule(settings):
        settings["rtol"] = _DEFAULT_RTOL
    with console.progress_bar("Indexing"):
        with console.reading(documents):
            texts = read_documents(documents, encoding, console.notify)
        index = SemanticIndex(
            list(texts.values()), random_state=np.random.default_rng(rng), **settings
        )
    scores, names = index.scores(" ".join(query)), list(texts)
    hits = [
        {
            "document": names[i],
            "score": round(float(scores[i]), 6),
            "excerpt": textwrap.shorten(texts[names[i]][:1000], 70, placeholder="..."),
        }
        for i in np.argsort(-scores, kind="stable")[:top]
        if scores[i] > _LEAST_SCORE
    ]
    if as_json:
        console.print_json({"rank": index.rank, "results": hits})
        return
    if not hits:
        console.notify("no document is related to the query")
    for hit in hits:
        click.echo(f"{hit['score']:.3f}  {hit['document']}  {hit['excerpt']}")
