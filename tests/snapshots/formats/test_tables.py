import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from qmdask.errors import InputError, QmdaskWarning
from qmdask.snapshots import open_snapshots
from tests.snapshots.forms import MATRIX, doubted, values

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
        CLEAN.replace('"x"\n', '"x",\n'),
        CLEAN.replace('"u","p","x"', "u [m/s],p (Pa),x [m]"),
        CLEAN.replace('"u","p","x"', "u [m/s] p [Pa] x [m]").replace(",", " "),
        'TITLE = "run"\nVARIABLES = "u", "p"\n"x"\nZONE I=3, F=POINT\n' + CLEAN[12:],
        "VARIABLES=u,p,x\nZONE I=3 DATAPACKING=BLOCK\n1.5 0.1\n3 -2D-3 1250.25 4\n3*0\n",
        "VARIABLES=u p\nZONE I=2\n1.5 -2e-3\n0.1 1250.25\nZONE I=1\n3 4\n",
        "VARIABLES=u p\nZONE N=3, E=1, F=FEPOINT\n1.5 -2e-3\n0.1 1250.25\n3 4\n1 2 3\n",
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
        (CLEAN.replace("0.1", "#DIV/0!"), "line 3: '#DIV/0!'"),
        ("VARIABLES=u p\nZONE I=3\n1 2\n3 4\n", "4 values in a zone that needs 6"),
        (b"\x01\x02\x03\x00\x04", "no text"),
    ],
)
def test_doubtful_tables_name_the_cause(tmp_path, content, message):
    with pytest.raises(InputError, match=rf"step\.csv.*{message}"):
        read(tmp_path, content)


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("1,5\n2,6\n3,7\n", [[1, 5], [2, 6], [3, 7]]),
        ("# written by savetxt\n1 5\n2 6\n3 7\n", [[1, 5], [2, 6], [3, 7]]),
        ("p\n1,5\n2,25\n", [[1.5], [2.25]]),
        ("1.5\n2\n", [[1.5], [2]]),
        ("x,p\n0,\n1,NaN\n2,3\n", [[np.nan], [np.nan], [3]]),
        ("1,2\n#N/A,3\n4,5\n", [[1, 2], [np.nan, 3], [4, 5]]),
        (",p\n0,5\n1,6\n", [[5], [6]]),
    ],
)
def test_tables_that_need_no_variables(tmp_path, content, expected):
    assert_array_equal(read(tmp_path, content, None), expected)


def test_steps_that_list_their_points_in_another_order(tmp_path):
    (tmp_path / "s0.csv").write_text("x,p\n0,5\n1,6\n")
    (tmp_path / "s1.csv").write_text("x,p\n0.1,5\n1.1,7\n")
    with pytest.warns(QmdaskWarning, match="points move"):
        assert_array_equal(values(open_snapshots(tmp_path)), [[5, 5], [6, 7]])
    (tmp_path / "s1.csv").unlink()
    (tmp_path / "s2.csv").write_text("x,p\n1,6\n0,5\n")
    with pytest.raises(InputError, match=r"s2\.csv .* another order"):
        values(open_snapshots(tmp_path))


@pytest.mark.parametrize("name", ["lon", "CoordinateX", "X Position [mm]", "s"])
def test_another_order_is_noticed_whatever_the_positions_are_called(tmp_path, name):
    (tmp_path / "s0.csv").write_text(f"{name},p\n0,5\n1,6\n2,7\n")
    (tmp_path / "s1.csv").write_text(f"{name},p\n1,6\n0,5\n2,7\n")
    with pytest.raises(InputError, match="another order"):
        values(open_snapshots(tmp_path, variables="p"))


X, TIMES = np.linspace(0, 1, 70), np.arange(12) / 4
NAMED = pd.DataFrame(MATRIX, columns=[f"t={t}" for t in TIMES])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("text", "options", "timed"),
    [
        (pd.DataFrame(MATRIX).to_csv(index=False), {}, False),
        (pd.DataFrame(MATRIX).to_csv(), {}, False),
        (pd.DataFrame(MATRIX, pd.Index(X, name="x"), TIMES).to_csv(), {}, True),
        (pd.DataFrame(MATRIX.T, pd.Index(TIMES, name="time")).to_csv(), {}, True),
        (
            pd.DataFrame(MATRIX.T, pd.Index(TIMES, name="t [s]")).add_prefix("probe").to_csv(),
            {},
            True,
        ),
        (NAMED.to_csv(index=False), {}, True),
        (NAMED.add_suffix("!").to_csv(), {"time_axis": 1}, False),
        (pd.DataFrame(MATRIX, X).to_csv(header=False), {"label_columns": 1}, False),
        (pd.DataFrame(MATRIX, None, TIMES).to_csv(index=False), {"header_rows": 1}, False),
        (
            pd.DataFrame(MATRIX, [f"n{i}" for i in X]).to_csv(header=False),
            {"label_columns": 1},
            False,
        ),
        (NAMED.assign(x=X).to_csv(index=False), {}, True),
        (NAMED.set_index([np.arange(70), X]).to_csv(index_label=["Node Number", "r"]), {}, True),
        (
            pd.DataFrame(MATRIX.T, [np.arange(12), TIMES]).to_csv(
                index_label=["iteration", "time"]
            ),
            {},
            True,
        ),
        (pd.DataFrame(MATRIX, [X, X**2], TIMES).to_csv(index_label=["x", "y"]), {}, True),
    ],
    ids=range(14),
)
def test_matrices_with_labels(tmp_path, text, options, timed):
    (tmp_path / "s.csv").write_text(text)
    snapshots = open_snapshots(tmp_path / "s.csv", **options)
    assert_array_equal(values(snapshots), MATRIX)
    assert_array_equal(snapshots.times, TIMES if timed else None)


@pytest.mark.parametrize(
    ("table", "option"),
    [
        (np.c_[X**2, MATRIX], "label_columns"),
        (np.c_[np.arange(70) % 7, np.arange(70) // 7, MATRIX], "label_columns"),
        (np.c_[X**2, np.tanh(X[:, None] - TIMES / 9)], "label_columns"),
        (np.r_[[TIMES], MATRIX], "header_rows"),
    ],
)
def test_what_may_be_a_label_is_doubtful(tmp_path, table, option):
    np.savetxt(tmp_path / "s.txt", table)
    with doubted(f"{option}=1"):
        assert open_snapshots(tmp_path / "s.txt").shape == table.shape


def test_tecplot_zones_with_times_are_steps(tmp_path):
    (tmp_path / "s.dat").write_text(
        'VARIABLES="X","U"\nZONE I=2, SOLUTIONTIME=0.5, F=POINT\n0 1\n1 2\n'
        "ZONE I=2, SOLUTIONTIME=1.5, F=POINT, VARSHARELIST=([1]=1)\n3\n4\n"
    )
    snapshots = open_snapshots(tmp_path / "s.dat")
    assert (values(snapshots).tolist(), snapshots.times.tolist()) == ([[1, 3], [2, 4]], [0.5, 1.5])


WORDS = ["1", "-2.5", "3,5", "1e400", "x", "t", "u [m]", "#N/A", "#", '"', "", "nan", "٣", "\ufeff"]
WORDS += [",", ";", "\t", " ", "\n", "\n", "\r", "VARIABLES=", "ZONE I=", "9*", "(", "time"]


@pytest.mark.filterwarnings("ignore::qmdask.QmdaskWarning")
@settings(max_examples=300)
@given(st.lists(st.sampled_from(WORDS) | st.text(max_size=3), max_size=40).map("".join))
def test_any_text_gives_values_or_an_input_error(tmp_path_factory, text):
    path = tmp_path_factory.getbasetemp() / "any.csv"
    path.write_bytes(text.encode())
    try:
        snapshots = open_snapshots(path)
        found = values(snapshots)
    except InputError as error:
        assert "any.csv" in str(error)  # noqa: PT017
    else:
        assert (found.shape, found.dtype) == (snapshots.shape, float)


def test_tecplot_zones_on_the_same_points_are_steps(tmp_path):
    zones = 'ZONE T="early" I=2\n0 1\n1 2\nZONE T="late" I=2\n0 3\n1 4\n'
    (tmp_path / "s.dat").write_text(f'VARIABLES="X","U"\n{zones}')
    assert values(open_snapshots(tmp_path / "s.dat")).tolist() == [[1, 3], [2, 4]]


@pytest.mark.filterwarnings("error")
def test_dates_in_front_are_the_times(tmp_path):
    dates = pd.date_range("2020", periods=70)
    for names in (None, list("abcdefghijkl")):
        pd.DataFrame(MATRIX, dates, names).to_csv(tmp_path / "s.csv")
        snapshots = open_snapshots(tmp_path / "s.csv")
        assert_array_equal(values(snapshots), MATRIX.T)
        assert_array_equal(snapshots.times, dates)


@pytest.mark.parametrize("header", ["Time,x,u,v", "x,T,p,rho", "T,u,v,w", "x,T1,T2,T3"])
def test_a_step_with_a_time_or_a_temperature_is_no_matrix(tmp_path, header):
    first = np.full(70, 0.5) if header.startswith("Time") else X
    np.savetxt(tmp_path / "s.csv", np.c_[first, MATRIX[:, :3]], "%g", ",", header=header)
    with pytest.raises(InputError, match="Say with variables="):
        open_snapshots(tmp_path / "s.csv")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("second", ["#N/A,#N/A\n", "NA,NA\n", "m/s,Pa\nnan,nan\n", "m,K\nNA,NA\n"])
def test_a_masked_first_point_and_bare_units_are_no_names(tmp_path, second):
    found = read(tmp_path, f"u,p\n{second}1,2\n")
    assert_array_equal(found.ravel(), [np.nan, 1, np.nan, 2])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("u,p\n1,2\n,\n3,4\n", "line 3, has only empty cells"),
        ("u,p\n# t = 0\n1,2\n# t = 1\n3,4\n", "line 4, seems to begin a further step"),
        ("time,u,p\n0,1,2\n0,3,4\n1,5,6\n1,7,8\n", "holds several times"),
    ],
)
def test_lines_that_may_mean_something_else(tmp_path, text, message):
    with doubted(message):
        assert read(tmp_path, text).shape[1] == 1


def test_a_column_that_is_not_named_like_the_steps(tmp_path):
    NAMED.assign(mass=X).to_csv(tmp_path / "s.csv", index=False)
    with doubted("'mass' .* is not named like"):
        assert open_snapshots(tmp_path / "s.csv", time_axis=1).shape == (70, 13)


def test_zeros_in_front_cost_no_digits(tmp_path):
    small = ["0.000000000000000012345", "0.00000000000123456789", "0.00012345678901234567"]
    found = read(tmp_path, "u,x\n" + "".join(f"{u},{x}\n" for x, u in enumerate(small)), "u")
    assert found.ravel().tolist() == [float(one) for one in small]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("gap", [" ", "      ", ","])
@pytest.mark.parametrize("more", ["", "; Re=100"])
def test_comsols_export(tmp_path, gap, more):
    names = [f"{name} @ t={time:g}{more}" for time in TIMES for name in ("T (K)", "spf.U (m/s)")]
    about = {"Model": "own.mph", "Date": "Mar 1 2024 10:00", "Dimension": 2, "Nodes": 35}
    lines = [f"% {key}{gap if gap == ',' else ':  '}{value}" for key, value in about.items()]
    table = np.c_[X[:35], X[35:], MATRIX.reshape(2, 35, 12).transpose(1, 2, 0).reshape(35, -1)]
    lines += ["% " + gap.join(["X", "Y", *names]), *(gap.join(map(str, row)) for row in table)]
    (tmp_path / "s.txt").write_text("\n".join([*lines, ""]))
    snapshots = open_snapshots(tmp_path / "s.txt", variables=["T", "spf.U"])
    assert_array_equal(values(snapshots), MATRIX)
    fields = snapshots.to_xarray()
    assert_array_equal(fields.time, TIMES)
    assert_array_equal(fields.Y, X[35:])
    assert fields["T"].units == "K"


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "table",
    [
        NAMED.assign(state=["fine"] * 69 + [""]),
        NAMED.assign(Notes=["2nd try"] + [""] * 69),
        NAMED.rename(columns=str.upper).set_index(pd.Index(X, name="X")).reset_index(),
    ],
)
def test_remarks_and_capitals_in_a_matrix(tmp_path, table):
    table.to_csv(tmp_path / "s.csv", index=False)
    assert_array_equal(values(open_snapshots(tmp_path / "s.csv")), MATRIX)


@pytest.mark.parametrize("missing", ["", "n/a"])
def test_a_first_line_without_its_number_is_a_line_of_data(tmp_path, missing):
    found = read(tmp_path, f"zone,u\nin,{missing}\nin,2\nout,3\n", "u")
    assert_array_equal(found.ravel(), [np.nan, 2, 3])
    found = read(tmp_path, f"{missing},2,3\n5,1,1\n2,7,1\n9,4,1\n", None)
    assert_array_equal(found[0], [np.nan, 2, 3])


@pytest.mark.parametrize(
    ("name", "encoding"),
    [
        ("давление", "cp1251"),
        ("Température (°C)", "cp1252"),
        ("Länge [µm]", "cp1252"),
        ("Время [с]", "cp1251"),
        ("A [m²]", "cp1252"),
        ("°C", "utf-8"),
        ("Δp", "utf-8"),
        ("Δp", "utf-16-le"),
    ],
)
@pytest.mark.parametrize("rows", [2, 2000])
def test_a_name_in_another_encoding(tmp_path, name, encoding, rows):
    lines = "".join(f"{i},{i / 7}\n" for i in range(rows))
    (tmp_path / "s.csv").write_bytes(f"x,{name}\n{lines}".encode(encoding))
    assert open_snapshots(tmp_path / "s.csv").layout.given_names == (name,)


def test_a_header_in_capitals_serves_for_names_in_small_letters(tmp_path):
    (file := tmp_path / "s.csv").write_text("X,U,V\n0,1,4\n1,2,5\n2,3,6\n")
    assert values(open_snapshots(file, variables=["v", "u"])).ravel().tolist() == [4, 5, 6, 1, 2, 3]
