"""Cutting text of any script into the terms that `search` compares."""

import functools
import unicodedata

import regex
import snowballstemmer

# These scripts put no spaces between words, or join particles to them.
_UNSPACED = r"[\p{Han}\p{Hiragana}\p{Katakana}ー\p{Hangul}\p{Thai}\p{Lao}\p{Khmer}\p{Myanmar}]"
_RUNS = regex.compile(
    rf"({_UNSPACED}+)|((?:[[\p{{L}}\p{{N}}]--{_UNSPACED}]\p{{M}}*)+)", regex.VERSION1
)
# Here people leave marks out. Elsewhere, as in Devanagari, they are the vowels.
_ACCENTS = regex.compile(r"(?<=[\p{Latin}\p{Greek}\p{Cyrillic}\p{Arabic}\p{Hebrew}])\p{Mn}+")
_INVISIBLE = regex.compile(r"[\u00ad\u200c\u200d\u0640]")
_PLAIN_LETTERS = str.maketrans(
    {"ø": "o", "ł": "l", "đ": "d", "ı": "i", "æ": "ae", "œ": "oe", "ħ": "h"}
)
_SINGULARS = dict(
    pair.split(":")
    for pair in [
        "men:man",
        "women:woman",
        "children:child",
        "feet:foot",
        "teeth:tooth",
        "geese:goose",
        "mice:mouse",
        "lenses:lens",
        "knives:knife",
        "wives:wife",
        "halves:half",
        "wolves:wolf",
        "shelves:shelf",
        "calves:calf",
        "quizzes:quiz",
        "matrices:matrix",
        "indices:index",
        "vertices:vertex",
        "criteria:criterion",
        "phenomena:phenomenon",
        "spectra:spectrum",
        "bacteria:bacterium",
        "nuclei:nucleus",
        "radii:radius",
        "fungi:fungus",
        "larvae:larva",
    ]
)
_STEMMER = snowballstemmer.stemmer("english")


def terms(text: str) -> list[str]:
    """Return stems, and for unspaced scripts each character and each pair. No word is left out."""
    found: list[str] = []
    for unspaced, word in _RUNS.findall(_folded(text)):
        if word:
            found.append(_stem(word))
        else:
            found += [*unspaced, *(unspaced[i : i + 2] for i in range(len(unspaced) - 1))]
    return found


def _folded(text: str) -> str:
    if text.isascii():
        return text.lower()
    apart = unicodedata.normalize("NFKD", _INVISIBLE.sub("", text)).casefold()
    return unicodedata.normalize("NFC", _ACCENTS.sub("", apart)).translate(_PLAIN_LETTERS)


@functools.lru_cache(maxsize=2**18)
def _stem(word: str) -> str:
    stem = str(_STEMMER.stemWord(_SINGULARS.get(word, word)))
    # The stemmer keeps bus and buses apart, and likewise crisis and crises.
    return stem[:-1] if stem.endswith(("se", "si")) else stem
