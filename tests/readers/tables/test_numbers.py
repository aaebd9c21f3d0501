"""From records to numbers. The oracle is Python's float."""

import numpy as np
import pytest

from rfpca_cli.readers.tables.dialect import find_dialect
from rfpca_cli.readers.tables.table import BadRowError, parse


def parsed(records, separator=",", columns=(0, 1, 2)):
    head = "\n".join(["a,b,c", *["1.5,2.5,3.5"] * 20]).replace(",", separator).encode()
    dialect = find_dialect(lambda at, size: head[at : at + size], "utf-8")
    return parse(records, dialect, columns, (), ())


@pytest.mark.parametrize("separator", ",;\t ")
@pytest.mark.parametrize("form", ["{!r}", "{:.4f}", "{:.0f}", "{:.20e}", "{:E}", "{:+.3g}", "{:09.2f}"])
def test_every_number_is_rounded_as_python_rounds_it(separator, form):
    random = np.random.default_rng(0)
    values = random.normal(size=(200, 3)) * 10.0 ** random.integers(-25, 25, (200, 3))
    cells = [[form.format(value) for value in row] for row in values.tolist()]
    found = parsed([separator.join(row) for row in cells], separator, (2, 0))
    assert found.tolist() == [[float(row[2]), float(row[0])] for row in cells]


@pytest.mark.parametrize(
    "records",
    [["1,2", "3,4,5,6"], ["1,2,3,4", "5,6"], ["1,true,3"], ["1,[2],3"], ["1,2_0,3"], ["1,2,3#4"], ["1,$2,3"]],
)
def test_an_uneven_row_or_a_word_is_not_misread(records):
    with pytest.raises(BadRowError):
        parsed([*["1,2,3"] * 3, *records])


def test_a_decimal_comma_does_not_fill_a_short_row():
    with pytest.raises(BadRowError, match="2 cells"):
        parsed(["1;2;3", "1;2,5"], ";")


@pytest.mark.parametrize("gap", ["", "null", "NA", "--"])
def test_gaps_keep_their_places(gap):
    found = parsed(["1,2,3", f"{gap},{gap},3", f"1,{gap},{gap}"])
    np.testing.assert_array_equal(found, [[1, 2, 3], [np.nan, np.nan, 3], [1, np.nan, np.nan]])


def test_a_row_is_checked_beyond_the_columns_that_are_read():
    with pytest.raises(BadRowError, match="4 cells"):
        parsed(["1,2,3,", "1,2,5,3"], columns=(0, 1))


def test_a_column_has_one_unit():
    with pytest.raises(BadRowError, match=r"900 mV.* are in V"):
        parsed(["1,1.1 V,3", "1,900 mV,3", "1,1.2 V,3"])
