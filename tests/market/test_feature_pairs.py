"""Every pair of features meets on some tiny feeder, and each such run obeys the laws of `helpers/laws.py`."""

from itertools import combinations, product

import pytest

import feedermarket
from tests.helpers.features import FEATURES, REFUSED, covering_combinations, random_combination
from tests.helpers.laws import check

CASES = covering_combinations(seed=1600)


def test_every_pair_of_options_meets_unless_it_is_refused():
    for one, other in combinations(FEATURES, 2):
        met = [{one: case.choices[one], other: case.choices[other]} for case in CASES]
        for first, second in product(FEATURES[one], FEATURES[other]):
            pair = {one: first, other: second}
            assert (pair in met) != (pair in REFUSED), pair


@pytest.mark.parametrize("pair", REFUSED, ids=str)
def test_a_pair_that_is_left_out_is_refused_as_bad_input(pair, tmp_path):
    path, agents = random_combination(0).but(**pair).write(tmp_path)
    with pytest.raises(feedermarket.InputError, match="outages" if "outage" in pair else "linear"):
        feedermarket.run(path, agents=agents, placement="inline")


@pytest.mark.quick("160[48]|1621")
@pytest.mark.parametrize("case", CASES, ids=lambda case: str(case.seed))
def test_a_combination_obeys_the_laws(case, tmp_path):
    _, breaches = check(case, tmp_path)
    assert not breaches, f"{case}; its scenario is in {tmp_path}"
