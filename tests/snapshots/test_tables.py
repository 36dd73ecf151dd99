import numpy as np
import pytest
from numpy.testing import assert_array_equal

from qmdask.errors import InputError
from qmdask.snapshots import open_snapshots
from tests.snapshots.forms import values

CLEAN = '"u","p","x"\n1.5,-2e-3,0\n0.1,1250.25,1\n3,4,2\n'
EXPECTED = np.array([[1.5, 0.1, 3, -2e-3, 1250.25, 4]]).T
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


def read(tmp_path, content, variables=("u", "p")):
    path = tmp_path / "step.csv"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return values(open_snapshots(path, variables=variables))


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.encode("utf-16-be"),
        ("Température\n" + CLEAN).encode("cp1252"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("\n", "\n\n,,\n"),
        CLEAN.replace("\n", ",\n"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", " , ").replace('"', ""),
        CLEAN.replace(",", "   "),
        CLEAN.replace("e-", "D-"),
        CLEAN.replace("-", "\u2212"),
        CLEAN.replace("1.5", '"1.5"'),
        CLEAN.rstrip(),
        "# " + CLEAN + "# end\n",
        "Wake, run 3\n\n" + CLEAN,
        "time,0.2\n" + CLEAN,
        "Wake,,\n" + CLEAN,
        CLEAN.replace('"x"\n', '"x"\n[m/s],[Pa],[m]\n'),
        GERMAN,
        "sep=;\n" + GERMAN,
        GERMAN.replace(";", "\t"),
        GERMAN.replace(";", " "),
        'u,p\n"1,5","-0,002"\n"0,1","1250,25"\n3,4\n',
        "zone,name,kind,u,p\nin,a,b,1.5,-2e-3\nin,a,b,0.1,1250.25\nout,a,b,3,4\n",
    ],
)
def test_tables_as_people_save_them(tmp_path, content):
    assert_array_equal(read(tmp_path, content), EXPECTED)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN[:-4], "line 4, has 2 cells"),
        (CLEAN.replace("0.1,", "0,1,"), "line 3, has 4 cells"),
        (CLEAN.replace("0.1", "0.1 m/s"), "column 'u', line 3: '0.1 m/s'"),
        (CLEAN.replace("1.5,-2e-3", "x,y"), "line 2"),
        (CLEAN.replace("1250.25", '"1,250.25"'), "line 3: '1,250.25'"),
        ('u,p\n1,"1,250"\n2,4\n', "line 2: '1,250'"),
        (GERMAN.replace("1250,25", "1.250"), "line 3: '1.250'"),
        (CLEAN.replace('"x"', '"u"'), "several columns named 'u'"),
        (CLEAN.replace('"p"', '"q"'), "no variable 'p'"),
        ("u,p\n", "no lines of numbers"),
        ("", "is empty"),
        (b"\x01\x02\x03\x00\x04", "not text"),
    ],
)
def test_doubtful_tables_name_the_cause(tmp_path, content, message):
    with pytest.raises(InputError, match=rf"step\.csv.*{message}"):
        read(tmp_path, content)


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("1,5\n2,6\n3,7\n", [[1, 5], [2, 6], [3, 7]]),
        ("# written by savetxt\n1 5\n2 6\n", [[1, 5], [2, 6]]),
        ("p\n1,5\n2,25\n", [[1.5], [2.25]]),
        ("1.5\n2\n", [[1.5], [2]]),
        ("x,p\n0,\n1,NaN\n2,3\n", [[np.nan], [np.nan], [3]]),
        (",p\n0,5\n1,6\n", [[5], [6]]),
    ],
)
def test_tables_that_need_no_variables(tmp_path, content, expected):
    assert_array_equal(read(tmp_path, content, None), expected)


def test_steps_that_list_their_points_in_another_order(tmp_path):
    (tmp_path / "s0.csv").write_text("x,p\n0,5\n1,6\n")
    (tmp_path / "s1.csv").write_text("x,p\n0.1,5\n1.1,7\n")
    assert_array_equal(values(open_snapshots(tmp_path)), [[5, 5], [6, 7]])
    (tmp_path / "s2.csv").write_text("x,p\n1,6\n0,5\n")
    with pytest.raises(InputError, match=r"s2\.csv .* another order"):
        values(open_snapshots(tmp_path))
