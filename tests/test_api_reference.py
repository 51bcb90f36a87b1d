"""The API reference says what the docstrings say. Their examples run as doctests, not here."""

import re

import pytest

from scripts import api_reference

DOCS = api_reference.ROOT / "docs"


@pytest.fixture(scope="module")
def pages():
    return api_reference.pages()


def test_the_committed_pages_are_current(pages):
    files = [DOCS / "api.md", *DOCS.glob("api/*.md")]
    committed = {file.relative_to(DOCS).as_posix(): file.read_text("utf-8") for file in files}
    stale = sorted(path for path in pages | committed if pages.get(path) != committed.get(path))
    assert not stale, "the reference is out of date; run `python scripts/api_reference.py`"


def test_every_public_name_has_a_docstring_with_an_example():
    lacking = [
        f"{module}.{name}"
        for module, name, value in api_reference.public_names()
        if ">>> " not in api_reference.docstring_of(value)
    ]
    assert not lacking


def test_a_class_is_shown_with_its_signature_arguments_and_methods(pages):
    page = pages["api/functions.md"]
    assert "torchpdhg.functions.L21(weight=1.0, offset=0.0, *, dim=None)" in page
    assert "\n- `counts`: The observations, zero or more." in page
    assert "### `Function.prox`\n\n```text\nprox(x, step)\n```" in page
    assert r"Return h\*(y) = sup_x ⟨x, y⟩ − h(x)." in page
    assert "### `Lasso.predict`" in pages["api/linear_model.md"]


def test_nothing_is_internal_or_depends_on_the_installation(pages):
    unwanted = r"Internal:|dual_excess|set_fit_request|get_params| at 0x|site-packages|```python"
    assert not re.findall(unwanted, "".join(pages.values()))


def test_the_index_links_to_every_name(pages):
    links = re.findall(r"\[`(\w+)`\]\((api/\w+\.md)#", pages["api.md"])
    assert len(links) == len(list(api_reference.public_names()))
    assert [name for name, page in links if f"\n## `{name}`\n" not in pages[page]] == []
