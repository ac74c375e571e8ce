"""The text of a page is what a browser shows, wherever the page is cut into pieces."""

import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import lines_read

from knflow.text.readers import html

PAGES = [
    ("<p>a<embed hidden>b<source hidden><wbr hidden><track hidden><p>c", ["ab", "c"]),
    ("<ruby>漢<rt>kan<rb>字<rt>ji</ruby>を", ["漢字を"]),
    ("<ruby>漢<rp>(<rt>kan<rp>)</rp>字<rt>ji</ruby>を", ["漢字を"]),
    ("<p hidden>no<section>a</section>b", ["a", "b"]),
    ("<ul><li hidden>no<span>no<li>a</ul>", ["a"]),
    ("<table><tr hidden><td>no<tr><td>a<td>b</table>", ["a", "b"]),
    ("<table><td>a<b>b</b>\nc<i>d</i></table>", ["ab cd"]),
    ("<td>a</td><td>b</td>", ["a", "b"]),
    ("<head><noscript><p>no</p></noscript></head>a</br>b", ["a", "b"]),
    ("<frameset><frame></frameset></html><html><title>no</title>a", ["a"]),
    ("<pre>a\n<b>b\nc</b></pre>d\ne<![CDATA[no]]>", ["a", "b", "c", "d e"]),
    ('<?xml version="1.0"?><p>a<![CDATA[ <b>\n& ]]>b<br/>c<i hidden=""/>d', ["a <b> & b", "cd"]),
    ('<p title="<b>\nno">a<!-- <b>\nno -->b<script>x<y\nno</script><template>no</template>c',
     ["abc"]),
]  # fmt: skip


@pytest.mark.parametrize("piece", [1, 5, 1 << 16])
@pytest.mark.parametrize(("page", "lines"), PAGES, ids=range(len(PAGES)))
def test_what_a_browser_shows(monkeypatch, page, lines, piece):
    monkeypatch.setattr(html, "_PIECE", piece)
    assert lines_read("a.html", page, format="html") == lines


def elements(inside):
    shapes = ["<div>{}</div>", "<span>{}</span>", "<b hidden>{}</b>", "<pre>x{}</pre>"]
    shapes += ["<ul><li>{}<li>z</ul>", "<table><tr><td>{}<td>z</table>", "{}<br>"]
    return st.builds(str.format, st.sampled_from(shapes), st.lists(inside, max_size=3).map("".join))


@given(st.recursive(st.sampled_from(["a", " b", "\nc ", "&amp;"]), elements), st.integers(1, 30))
def test_pieces_give_the_text_of_the_whole(monkeypatch, page, piece):
    monkeypatch.setattr(html, "_PIECE", 1 << 30)
    whole = lines_read("a.html", page, format="html")
    monkeypatch.setattr(html, "_PIECE", piece)
    assert lines_read("a.html", format="html") == whole


@pytest.mark.parametrize("tag", ["<b>", "<font color=red>", "<span></i>"])
def test_unclosed_tags_never_make_a_long_piece(monkeypatch, tag):
    """The parser's time for a tag grows with the depth."""
    sizes, parse = [], html._parsed
    monkeypatch.setattr(html, "_PIECE", 5000)
    monkeypatch.setattr(html, "_parsed", lambda s, **k: sizes.append(len(s)) or parse(s, **k))
    page = "<html><body><p>" + f"{tag}word " * 20_000 + "<span hidden>" + f"{tag}no " * 2000
    assert " ".join(lines_read("a.html", page)).split() == ["word"] * 20_000
    assert max(sizes) < 15_000
