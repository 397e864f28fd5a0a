"""``blarank search``."""

import textwrap
from pathlib import Path
from typing import Any

import click
import numpy as np

from . import console

# The same share suits collections of unlike size and subject, where the same `rtol` does not.
_DEFAULT_ENERGY, _FEWEST_COMPONENTS, _MOST_COMPONENTS = 0.3, 32, 300
_EXAMPLES = """\b
Examples:
  blarank search notes/ heat conduction in slabs
  cut -f2 titles.tsv | blarank search - rockets -n 3
"""
# A score below this is rounding: the document has nothing in common with the query.
_LEAST_SCORE = 1e-6


@click.command(short_help="Rank documents for a query.", epilog=_EXAMPLES)
@click.argument("documents", type=console.EXISTING)
@click.argument("query", nargs=-1, required=True)
@click.option("-n", "--top", type=click.IntRange(1), default=10, help="How many documents to list.")
@console.rule_options
@console.compute_options
@click.option("--encoding", help="Of the documents.  [default: detected]")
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

    DOCUMENTS is a folder of text files, or a file or - with one document a line. Without a stopping
    rule, --energy is 0.3, within 32 to 300 components.
    """
    from .files.documents import read_documents
    from .semantic_index import SemanticIndex

    with console.progress_bar("Indexing"):
        with console.reading(documents) as path:
            texts = read_documents(path, encoding, console.notify)
        if not console.has_rule(settings):
            settings |= default_rule(len(texts), settings["min_rank"], settings["max_rank"])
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
        console.echo(f"{hit['score']:.3f}  {hit['document']}  {hit['excerpt']}")


def default_rule(documents: int, min_rank: int | None, max_rank: int | None) -> dict[str, Any]:
    if min_rank is None:
        min_rank = min(
            _FEWEST_COMPONENTS, documents // 2, documents if max_rank is None else max_rank
        )
    return {
        "energy": _DEFAULT_ENERGY,
        "min_rank": min_rank,
        "rank": max(_MOST_COMPONENTS, min_rank),
    }
