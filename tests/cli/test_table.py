import io
import random
import subprocess
import sys
import warnings

import numpy as np
import pytest

from rbocp import RbocpError
from rbocp.cli.output import as_text
from rbocp.cli.table import read_table

NAMES = ["peclet", "length"]
VALUES = [[1.5, 0.02], [1200.0, -3.0]]


@pytest.fixture
def read(tmp_path):
    def read(content, names=NAMES, **options):
        path = tmp_path / "t.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_table(path, names, **options)

    return read


@pytest.mark.parametrize(
    "text",
    [
        "peclet,length\n1.5,0.02\n1200,-3",
        "Length ; PECLET\r\n0,02 ; 1,5\r\n;\r\n-3 ; 1200\r\n",
        "peclet\tlength\r1,5\t0,02\r1.200,0\t−3\r",
        "peclet\t\tlength\n1.5\t0.02\n1200  -3\n",
        '"peclet" "length"\n  1.5D0   2.0d-2\n 0.12+004 -3.  # the last\n',
        'sep=,\npeclet,length,\n"1,5","0,02",\n1200,-3\n',
        'peclet,length\n1.5,0.02\n"1,200",-3\n',
        "Sweep of peclet and length\nruns,2\n\npeclet,length\n# first\n1.5,0.02\n#9,9\n1200,-3\n",
        "parameters,length,peclet\npeclet,length\n1.5,0.02\npeclet,length\n1200,-3\n",
        "1.5e+00 2.0e-02\n1.2e+03 -3.0e+00\n",
        "# a sweep over peclet and length\n1,5 0,02\n1200 -3\n",
        "# length peclet\n# peclet and length have no unit\n0.02 1.5\n-3 1200\n",
        "# length,peclet\n0.02 1.5\n-3 1200\n",
        "# length peclet\n0.02,1.5\n-3,1200\n",
    ],
)
def test_dialects_give_the_same_numbers(read, text):
    table = read(text)
    assert table.values.tolist() == VALUES
    assert (table.extra_names, table.extra) == ([], [[], []])


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_extra_columns_are_carried_through(read, encoding):
    text = 'Title\n#,length,"the\nnote",peclet\n1,0.02,"é, ""x""\n\n# y",1.5\n\n2,-3,5" pipe,1200\n'
    table = read(text.encode(encoding))
    assert table.values.tolist() == VALUES
    assert table.extra_names == ["#", "the\nnote"]
    assert table.extra == [["1", 'é, "x"\n\n# y'], ["2", '5" pipe']]
    assert table.lines == [4, 8]


def test_guesses_come_with_a_warning(read):
    with pytest.warns(UserWarning, match="row 2.*--encoding"):
        assert read("k;note\n1;Maß\n".encode("cp1252"), ["k"]).extra == [["Maß"]]
    assert read("k;note\n1;да\n".encode("cp1251"), ["k"], encoding="cp1251").extra == [["да"]]
    with pytest.warns(UserWarning, match="read as peclet, length"):
        assert read("# x y\n1 2\n").values.tolist() == [[1, 2]]
    with pytest.warns(UserWarning, match="row 2 starts like a comment"):
        assert read("run,k\n#1,5\n", ["k"]).extra == [["#1"]]


def test_decimal_marks(read):
    assert read("k\n1,234\n0,5\n", ["k"]).values.tolist() == [[1.234], [0.5]]
    assert read("k\n1.234\n", ["k"]).values.tolist() == [[1.234]]
    assert read("peclet;length\n1,234;2\n").values.tolist() == [[1.234, 2]]
    assert read("peclet;length\n1.234;2\n", decimal=",").values.tolist() == [[1234, 2]]
    assert read("peclet;length\n1.234;2\n", decimal=".").values.tolist() == [[1.234, 2]]
    with pytest.raises(RbocpError, match="change --decimal"):
        read("peclet;length\n1.5;2\n", decimal=",")


def test_names_that_differ_in_case_only(read):
    assert read("K,k\n1,2\n", ["k", "K"]).values.tolist() == [[2, 1]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("peclet,length\n1,2\n3,nan\n", "row 3, column 'length': 'nan' is not a finite"),
        ("peclet,length\n1e999,2\n", "row 2, column 'peclet'.*too large"),
        ("peclet,length\n#N/A,2\n3,4\n", "row 2, column 'peclet'"),
        ("peclet,length\n10²,2\n", "row 2, column 'peclet'"),
        ("peclet,length\n,2\n", "row 2, column 'peclet': the cell is empty"),
        ("peclet,length\nx,y\npeclet,length\n1,2\n", "row 2, column 'peclet'"),
        ("1 x\n3 4\n", "row 1, column 'length'"),
        ("peclet,length\n1,2\n3\n", "row 3, column 'length': the row ends"),
        ("peclet,length\n1,5,2,5\n", "row 2, column 4.*semicolons"),
        ("peclet,length,Peclet \n1,2,3\n".upper(), "columns 1 and 3 are both 'peclet'"),
        ("Title\npeclet,lenght\n1,2\n", "row 2: no column 'length' among 'peclet', 'lenght'"),
        ("# lenght peclet\n1 2\n", "row 1: no column 'length'"),
        ("# columns: length peclet\n1 2\n", "row 1 has the parameters in another order"),
        ("peclet,length,note\n1,5,2,\n3,4,x\n", "row 2, column 4"),
        ("1 2 3\n", "row 1.*needs a header"),
        ("peclet;length\n1.234;2\n", "row 2, column 'peclet'.*--decimal"),
        ("peclet\tlength\n1,234\t2\n", "row 2, column 'peclet'.*--decimal"),
        ('peclet,length,note\n1,2,"\n3,4,"\n', "row 2: a quote"),
        ('peclet,length,"note\n1,2,"a"\n3,4,b\n', "row 1: the header has a quote"),
        ('peclet,length,note\n1,2,"cut', "row 2: a quote"),
        ("peclet,length\n", "no rows"),
        ("", "no rows"),
        (b"PK\x03\x04", "save the table as CSV"),
        (b"peclet,length,n\n1,2,\x81\n", "row 2.*--encoding"),
    ],
)
def test_refusals_name_the_place(read, content, message):
    with pytest.raises(RbocpError, match=message):
        read(content)


def test_standard_input_and_a_missing_file(monkeypatch, tmp_path):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO("k\n2\n".encode("utf-16"))))
    assert read_table("-", ["k"]).values.tolist() == [[2]]
    with pytest.raises(RbocpError, match=r"cannot read .*absent"):
        read_table(tmp_path / "absent", ["k"])


def test_a_long_savetxt_table_is_read_exactly(tmp_path):
    values = np.random.default_rng(0).standard_normal((40_000, 2))
    np.savetxt(tmp_path / "t", values)
    assert np.array_equal(read_table(tmp_path / "t", NAMES).values, values)


@pytest.mark.parametrize(("delimiter", "mark"), [(",", "."), (";", ","), ("\t", "."), (" ", ".")])
def test_damage_changes_only_the_damaged_row(read, delimiter, mark):
    values = np.round(np.random.default_rng(1).uniform(1, 9, (6, 2)), 2)
    rows = [["length", "peclet", "note"], *([f"{b:.2f}", f"{a:.2f}", '"a b"'] for a, b in values)]
    whole = "".join(delimiter.join(row).replace(".", mark) + "\n" for row in rows).encode()
    generator = random.Random(2)
    cases = [(whole[:size], None) for size in range(len(whole))]
    for _ in range(300):
        at = generator.randrange(len(whole))
        byte = generator.choice([generator.randrange(256), *b'",; \t#.'])
        if whole[at] != ord("\n") and byte not in b"\r\n":
            cases.append((whole[:at] + bytes([byte]) + whole[at + 1 :], whole[:at].count(b"\n") + 1))
    accepted = 0
    for content, damaged in cases:
        try:
            with warnings.catch_warnings(action="ignore"):
                table = read(content)
        except RbocpError:
            continue
        accepted += 1
        found = dict(zip(table.lines, table.values.tolist(), strict=True))
        for line in range(2, 8 if damaged else max(found) + 1):
            assert line == damaged or found[line] == values[line - 2].tolist(), content
    assert 0 < accepted < len(cases)


def test_text_cannot_become_a_formula():
    for cell in ["=1+1", "+cmd", "-2+3", "@SUM(A1)", " =A1", "\r=A1", "＝A1", "\tx", "-inf"]:
        assert as_text(cell) == f"'{cell}"
    assert as_text("a;=1+1") == "a;'=1+1"
    for cell in ["-1.5", "+2e-3", "-1,5", "", "-", "a=b", "x;-1"]:
        assert as_text(cell) == cell


def test_import_is_light():
    code = "import sys, rbocp.cli.table; print({'scipy', 'numba', 'mpi4py'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_numba_waits_until_a_model_is_opened():
    """Only there is its import shielded from the garbage collector, which slows a command by half."""
    code = "import sys, rbocp.cli.solve; sys.exit('numba' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], timeout=60).returncode == 0
