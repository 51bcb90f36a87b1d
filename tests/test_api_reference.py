"""The API reference says what the docstrings say. Their examples run as doctests, not here."""

import re

import pytest

from scripts import api_reference


@pytest.fixture(scope="module")
def pages():
    return api_reference.pages()


def test_a_class_is_shown_with_its_signature_arguments_and_methods(pages):
    page = pages["api/functions.md"]
    assert "torchpdhg.functions.L21(weight=1.0, offset=0.0, *, dim=0)" in page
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
