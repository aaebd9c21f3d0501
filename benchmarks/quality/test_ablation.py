import pytest

from benchmarks.quality.ablation import STEPS, VIEWS, turned_off


@pytest.mark.parametrize("part", [*VIEWS, *STEPS])
def test_each_part_names_something_that_exists(part):
    """Patching raises an error for a name that is gone."""
    with turned_off(part):
        pass
