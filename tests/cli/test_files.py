import warnings

import numpy as np
import pandas as pd
import pytest

import qmdask as qm
from qmdask.cli.files import read_table

VALUES = np.random.default_rng(0).standard_normal((3, 4))
TABLE = pd.DataFrame(VALUES)
LINES = TABLE.to_csv(index=False, header=False)


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "t.csv").write_bytes(text.encode() if isinstance(text, str) else text)
        return read_table(str(tmp_path / "t.csv"), None, **options)

    return read


@pytest.mark.parametrize(
    "text",
    [
        LINES,
        TABLE.to_csv(),
        TABLE.to_csv(index=False),
        TABLE.add_prefix("p").to_csv(sep=";", decimal=","),
        TABLE.to_csv(index=False, header=False, sep=";", decimal=","),
        "1,2,3,4\n" + LINES,
        "70,12,5,31\n" + LINES,
        "# a title\n" + LINES,
        "# a title\n# a,b,c,d\n" + LINES,
        "a title\na,b,c,d\n[Pa],[Pa],[K],[K]\n" + LINES + ",,,\n,,,\n",
        ("a,b,c,d\n" + LINES).replace("\n", ",\r\n"),
        TABLE.add_prefix("p").to_csv(sep="\t").encode("utf-16"),
        ("sep=,\na °C,b,c,d\n" + LINES).encode("cp1252"),
    ],
    ids=range(13),
)
def test_labels_are_never_values(read, text):
    with warnings.catch_warnings(action="error"):
        np.testing.assert_array_equal(read(text, numbers=[5, 12, 31, 70]), VALUES)


@pytest.mark.parametrize("text", ["0\n2.5\n", "0,1,2\n0.5,1,0\n", "101,102,104,105\n" + LINES])
def test_a_line_that_may_be_either_is_refused(read, text):
    with pytest.raises(qm.InputError, match=r"first line .* may number its columns"):
        read(text)


def test_a_start_at_rest_and_a_first_gap_are_values(read):
    with warnings.catch_warnings(action="error"):
        assert len(read("0,0,0,0\n" + LINES)) == 4
        np.testing.assert_array_equal(read(",5\n1,6\n2,7\n"), [[np.nan, 5], [1, 6], [2, 7]])


def test_a_loggers_dates(read):
    text = "time,a\n2026-01-31 12:00:00,1\n2026-01-31T13:00:00.5+01:00,2\n"
    expected = np.array(["2026-01-31T12:00:00", "2026-01-31T12:00:00.5"], "datetime64[ns]")
    np.testing.assert_array_equal(read(text, in_time=True)["time"], expected)
    with pytest.raises(qm.InputError, match="'noon' among its dates"):
        read(text + "noon,3\n", in_time=True)


def test_numbers_beside_a_time_are_names(read):
    table = read("time,12,5\n0.5,1.25,\n1,3,4\n")
    assert list(table) == ["time", "12", "5"]
    np.testing.assert_array_equal(table, [[0.5, 1.25, np.nan], [1, 3, 4]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a b c\n1.5 2 3\n4.5 6\n7 8 9\n", "line 3, has 2 cells where the table has 3"),
        ("a\tb\n1,234\t2.5\n3\t4\n", "column 'a', line 2: '1,234' is not a plain number"),
        ("about 1,2.5\n3,4\n", "column '1', line 1: 'about 1' is not a plain number"),
        ("a,b\n1,2.5,3\n2,4.5,6\n", "has 3 columns, which 'a,b' does not name"),
        ("a,b\n", "no lines of numbers"),
    ],
)
def test_a_doubtful_table_names_its_line(read, text, message):
    with pytest.raises(qm.InputError, match=message):
        read(text)


@pytest.mark.parametrize("cell", ["about 70", "#DIV/0!", "\uff17\uff10"])
def test_a_spoilt_first_value_is_not_taken_for_the_name_of_its_column(read, cell):
    with pytest.raises(qm.InputError, match="may be a value"):
        read(f"Re\n{cell}\n100\n140\n")
    assert read("A study\nRe\n70\n100\n")["Re"].tolist() == [70, 100]
