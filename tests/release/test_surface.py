"""A program written against a release keeps working: things may be added, and none may go."""

import json
from pathlib import Path

import pytest

from tests.release import surface

RELEASES = sorted(Path(__file__).parent.glob("*.json"))


@pytest.fixture(params=RELEASES, ids=lambda path: path.stem)
def released(request):
    return json.loads(request.param.read_text("utf-8"))


def broken_arguments(old, new):
    """Return the arguments that make an old call fail, or change its meaning."""

    def is_kept(name, position, default):
        if position in ("*", "**"):
            return position in [place for place, _ in new.values()]
        return (
            name in new
            and position in ("keyword", new[name][0])
            and default in (None, new[name][1])
        )

    demanded = [
        name
        for name, (position, default) in new.items()
        if name not in old and default is None and position not in ("*", "**")
    ]
    return [name for name, entry in old.items() if not is_kept(name, *entry)] + demanded


def test_the_first_release_is_recorded():
    assert "0.1.0" in [path.stem for path in RELEASES]


def test_names_keep_their_arguments_defaults_and_attributes(released):
    today = surface.names()
    assert sorted(set(released["names"]) - set(today)) == []
    for name, old in released["names"].items():
        new = today[name]
        assert broken_arguments(old.get("arguments", {}), new.get("arguments", {})) == [], name
        assert set(old.get("attributes", ())) <= set(new.get("attributes", ())), name


def test_commands_keep_their_flags(released):
    today = surface.flags()
    for flag, old in released["flags"].items():
        new = today[flag]
        assert (new["nargs"], new["default"]) == (old["nargs"], old["default"]), flag
        assert new["required"] <= old["required"], flag
        assert not new["choices"] or set(old["choices"]) <= set(new["choices"]), flag
    commands = {flag.split()[0] for flag in released["flags"]}
    added = set(today) - set(released["flags"])
    assert [flag for flag in added if flag.split()[0] in commands and today[flag]["required"]] == []


def test_commands_keep_their_exit_statuses_and_json_keys(released):
    today = surface.outputs()
    for call, old in released["outputs"].items():
        assert today[call]["status"] == old["status"], call
        assert set(old["keys"]) <= set(today[call]["keys"]), call


@pytest.mark.parametrize(
    ("changed", "broken"),
    [
        (lambda a, b=1, d=3, *, c=2: None, []),
        (lambda a=0, b=1, c=2: None, []),
        (lambda a, *, c=2: None, ["b"]),
        (lambda a, b=2, *, c=2: None, ["b"]),
        (lambda a, *, b=1, c=2: None, ["b"]),
        (lambda a, d=3, b=1, *, c=2: None, ["b"]),
        (lambda a, b=1, *, c: None, ["c"]),
        (lambda a, b=1, *, c=2, d: None, ["d"]),
    ],
)
def test_the_guard_tells_an_addition_from_a_break(changed, broken):
    old = surface.arguments_of(lambda a, b=1, *, c=2: None)
    assert broken_arguments(old, surface.arguments_of(changed)) == broken
