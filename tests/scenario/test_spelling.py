"""A suggestion for an unknown key never leads to a key with another meaning."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from feedermarket.scenario.schema import Scenario
from feedermarket.scenario.schema.validation import guess_key
from feedermarket.scenario.schema.values import sections_in


def groups_in(section):
    yield tuple(section.model_fields)
    for field in section.model_fields.values():
        for inner in sections_in(field.annotation):
            yield from groups_in(inner)


GROUPS = sorted(set(groups_in(Scenario)))
KEYS = sorted({key for group in GROUPS for key in group})
PLACES = [(group, key) for group in GROUPS for key in group]
UNITS = {
    "per",
    "kw",
    "mw",
    "kwh",
    "mwh",
    "mw2h",
    "kvar",
    "kva",
    "a",
    "pu",
    "ms",
    "minutes",
    "h",
    "hours",
    "c",
    "c2h",
}
WORDS = {word for key in KEYS for word in key.split("_")} | {"ramp", "up", "down", "in", "out"} | UNITS


def guess(name, group):
    return guess_key(name, group, KEYS)


def same_words(name, found):
    """But for a plural, and a unit that was left off or is to be converted."""
    typed, meant = (key.split("_") for key in (name, found.key))
    if found.conversion or not UNITS & set(typed[1:]):
        typed, meant = ([word for word in words if word not in UNITS] for words in (typed, meant))
    return [word.rstrip("es") for word in typed] == [word.rstrip("es") for word in meant]


def test_a_key_is_never_taken_for_another_that_differs_in_a_word():
    for group in GROUPS:
        for name in KEYS:
            if found := guess(name, [key for key in group if key != name]):
                assert same_words(name, found), (name, found)


@settings(max_examples=250, derandomize=True, deadline=None)
@given(st.sampled_from(PLACES), st.sampled_from(sorted(WORDS)), st.integers(0, 5), st.booleans())
def test_a_word_replaced_or_added_gives_no_suggestion_but_to_convert(place, word, at, replaces):
    group, key = place
    words = key.split("_")
    at %= len(words) + (not replaces)
    words[at : at + replaces] = [word]
    if found := guess(name := "_".join(words), group):
        assert same_words(name, found), (name, found)


@pytest.mark.slow
def test_a_slip_leads_back_to_its_own_key_or_to_none():
    found = tried = 0
    for group, key in PLACES:
        for at in range(len(key)):
            doubled, swapped = key[: at + 1] + key[at:], key[:at] + key[at : at + 2][::-1] + key[at + 2 :]
            for name in {doubled, swapped} - set(group):
                guessed = guess(name, group)
                assert guessed is None or guessed == (key, ""), (name, guessed)
                found, tried = found + bool(guessed), tried + 1
    assert found > 0.8 * tried


UNIT = "generators: [{bus: no, conventional: {p_max_kw: 9, cost_per_mwh: 5, %s: 1}}]"
BATTERY = "storage: [{bus: no, capacity_kwh: 10, power_kw: 5, %s: 1}]"


@pytest.mark.parametrize(
    "text",
    [
        *(
            UNIT % name
            for name in ("ramp_max_kw", "q_max_kw", "p_mix_kw", "p_max_kwh", "cost", "capacity_kw")
        ),
        *(BATTERY % name for name in ("max_kwh", "capacity_kw", "p_max_kw", "final_share", "efficiency")),
        *(f"substation: {{{name}: 1}}" for name in ("import_min_kw", "emport_max_kw", "cost_per_mwh")),
        "lines: []",
        "speed: 1",
    ],
)
def test_where_the_meaning_is_not_plain_the_keys_are_listed(study, text):
    (fault,) = study.faults(text)
    assert fault.fix.startswith("remove it. The keys here: ")


@pytest.mark.parametrize(
    ("text", "fix"),
    [
        ("substation: {export_price: 1}", "write export_price_per_mwh"),
        ("substation: {inport_max_kw: 1}", "write import_max_kw"),
        ("substation: {import-max-kw: 1}", "write import_max_kw"),
        ("substation: {import_max_mw: 1}", "write import_max_kw and convert the value from mw to kw"),
        (BATTERY % "wear_per_kwh", "write wear_per_mwh and convert the value from per kwh to per mwh"),
        (BATTERY % "finall_kwh", "write final_kwh"),
        ("generator: []", "write generators"),
    ],
)
def test_a_misspelling_or_a_unit_is_mended(study, text, fix):
    (fault,) = study.faults(text)
    assert fault.fix == fix
