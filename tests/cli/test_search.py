"""``blarank search``."""

import json
from pathlib import Path

import numpy as np
import pytest

from blarank_gpu._cli.words import terms

TEXTS = [
    "the fire spread through the system",
    "two rockets reached orbit",
    "un café près de la gare",
    "我们昨天发射了火箭",
    "यह पानी ठंडा है",
    "यह पान मीठा है",
    "the cat sat on the mat",
]


def hits(blarank, query, source="lines.txt"):
    return [
        x["document"] for x in json.loads(blarank(f"search {source} {query} --json")[0])["results"]
    ]


@pytest.mark.parametrize(
    ("query", "line"),
    [
        ("fire", 1),
        ("systems", 1),
        ("Rocket", 2),
        ("cafe", 3),
        ("PRÈS", 3),
        ("火箭", 4),
        ("पानी", 5),
    ],
)
def test_words_of_any_script(blarank, query, line):
    Path("lines.txt").write_text("\n".join(TEXTS), "utf-8")
    assert hits(blarank, query)[0] == f"line {line}"


def test_plurals():
    assert terms("buses gases crises analyses children") == terms("bus gas crisis analysis child")


def test_an_exact_match_is_not_buried(blarank):
    rng = np.random.default_rng(0)
    words = np.minimum(rng.zipf(1.2, (1500, 4)), rng.integers(1, 3000, (1500, 4)))
    titles = [" ".join(f"w{word}" for word in title) for title in words]
    titles[700], titles[900] = "w1 w5555", "w2 w3 w4 w5 w6 w7 w8 w9 w7777"
    Path("lines.txt").write_text("\n".join(titles))
    assert [hits(blarank, query)[0] for query in ("w1 w5555", "w7777")] == ["line 701", "line 901"]


@pytest.mark.parametrize(
    ("content", "query"),
    [
        ("crème brûlée\nthé vert\nnaïf ".encode() + b"\xe9t\xe9", "creme"),
        ("火箭发射成功\n天气很好".encode("gbk"), "火箭"),
    ],
    ids=["one stray byte", "short GBK"],
)
def test_a_guessed_encoding_is_named(blarank, content, query):
    Path("lines.txt").write_bytes(content)
    out, err = blarank(f"search lines.txt {query}")
    assert (out.split()[1:3], "--encoding" in err) == (["line", "1"], True)


def test_control_characters_are_spelt_out(blarank):
    Path("lines.txt").write_text("rocket \x1b]0;x\x07\nother")
    Path("a.csv").write_text("a\x1b]0;x\x07,b\n1.5,2\n3,1")
    for command in ("search lines.txt rocket", "svd a.csv --rank 1"):
        assert r"\x1b]0;x\x07" in "".join(blarank(command))
