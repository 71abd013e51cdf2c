"""Files from other programs: what must not be misread, grids, and the optional formats."""

import sys

import h5py
import numpy as np
import openpyxl
import pyarrow.parquet
import pytest
from helpers import LINE, line_problem, relative
from scipy import io

import pyncontrol as pc
from pyncontrol._cli.problem_file import read_problem
from pyncontrol._problem.description import describe
from pyncontrol._problem.initial.data_files import read_points, read_samples

X, U = [0.0, 0.5, 1.0], [1.5, -2.0, 0.25]
CLEAN = "x,u\n0.0,1.5\n0.5,-2.0\n1.0,0.25\n"
ROWS = CLEAN.partition("\n")[2]
INDEXED = "0,0.0,1.5\n1,0.5,-2.0\n2,1.0,0.25\n"
COMSOL = "% Model:   rod.mph\n% Version: COMSOL 6.1.0.252\n% Dimension: 1\n% Nodes: 3\n"


def read(path, content=None, dim=1, field="u"):
    if content is not None:
        path.write_text(content, "utf-8")
    samples = read_samples(path, dim, field)
    return samples.x.squeeze(1).tolist(), samples.values.tolist()


@pytest.mark.parametrize(
    "content",
    [
        "0,1\n" + ROWS,
        ",0,1\n" + INDEXED,
        "Unnamed: 0,x,temperature\n" + INDEXED,
        "index,x,temperature\n" + INDEXED,
        '"x" "u"\n' + INDEXED.replace(",", " "),
        COMSOL + "% X                 u (1) @ t=0\n" + ROWS.replace(",", "        "),
        COMSOL + "% X,u (1) @ t=0\n" + ROWS,
        "x [m]  u [K]\n" + ROWS.replace(",", " "),
        "x [m],u(x) [K]\n" + ROWS,
        "x,u\nm,K\n" + ROWS,
        "x,U,u\n0.0,9,1.5\n0.5,9,-2.0\n1.0,9,0.25\n",
        "x,u,sd\n0.0,1.5,0.1\n0.5,-2.0,NA\n1.0,0.25,\n",
        CLEAN + "x,u\n",
    ],
)
def test_headers_from_other_programs(tmp_path, content):
    assert read(tmp_path / "g.csv", content) == (X, U)


def test_a_first_row_of_0_and_1_may_be_data(tmp_path):
    assert read(tmp_path / "g.csv", "0,1\n0.5,0.2\n1,0\n") == (X, [1, 0.2, 0])


def test_a_field_may_be_called_t(tmp_path):
    assert read(tmp_path / "g.csv", "x,T\n" + ROWS, field="T") == (X, U)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("x,u,sd\n0,,1\n1,,2\n", "line 2, column 2: the cell is empty"),
        ("x,u,sd\n0,NA,1\n1,NA,2\n", "line 2, column 2: 'NA' is not"),
        ("x,u,sd\n0,50%,1\n1,60%,2\n", "line 2, column 2: '50%' is not"),
        ("x,u,sd\n0,hot,1\n1,cold,2\n", "line 2, column 2: 'hot' is not"),
        ("x,u\n0,\n1,\n", "line 2, column 2: the cell is empty"),
        ("x,a,b\n0,1,#DIV/0!\n1,2,#DIV/0!\n", "line 2, column 3: '#DIV/0!'"),
        ("0.5,1,#DIV/0!\n1,2,#DIV/0!\n", "line 1, column 3: '#DIV/0!'"),
        ("x,u\nNA,NA\n" + ROWS, "line 2, column 1: 'NA'"),
        ("NA,NA\n" + ROWS, "line 1, column 1: 'NA'"),
        ("0,1\n0.25,1.5\n0.5,2.0\n", "line 1: this may be a row of data, or the header"),
        ("x,u,u\n0,1,2\n", "only one may stand for u"),
    ],
)
def test_what_would_be_misread(tmp_path, content, message):
    with pytest.raises(ValueError, match=f"g.csv.*{message}"):
        read(tmp_path / "g.csv", content)


def test_an_unused_column_of_errors_is_named(tmp_path):
    with pytest.warns(UserWarning, match="line 2, column 3: '#DIV/0!'.*not used"):
        assert read(tmp_path / "g.csv", "x,u,sd\n" + ROWS.replace("\n", ",#DIV/0!\n")) == (X, U)


@pytest.mark.parametrize("style", ["{},{}", "{};{}", "{} {}", '"{}",{},note', "a,{},{},"])
def test_a_long_file_is_read_and_checked_to_its_end(tmp_path, style):
    x = np.random.default_rng(0).random((30_000, 2)).round(9)
    rows = [style.format("x", "u"), *(style.format(*row) for row in x)]
    rows = [row.replace(".", ",") if ";" in style else row for row in rows]
    rows[20_000:20_000] = ["", "# " + rows[5]]
    assert read(tmp_path / "g.csv", "\r\n".join(rows)) == (x[:, 0].tolist(), x[:, 1].tolist())
    for bad, message in (("NaN", "column .: NaN"), ("7x", "column .: '7x'"), ("1,5,5", "")):
        rows[25_000] = style.format(1, bad)
        with pytest.raises(ValueError, match=f"line 25001.*{message}"):
            read(tmp_path / "g.csv", "\n".join(rows))


def save(path, **arrays):
    if path.suffix == ".npz":
        np.savez(path, **arrays)
    elif path.name == "g.mat":
        io.savemat(path, arrays)
    else:
        matlab = path.suffix == ".mat"
        with h5py.File(path, "w", userblock_size=512 * matlab) as file:
            for name, array in arrays.items():
                if matlab:
                    file[name] = np.atleast_2d(array).T
                    file[name].attrs["MATLAB_class"] = np.bytes_("double")
                else:
                    file[f"run/{name}"] = array
    return path


@pytest.mark.parametrize("name", ["g.npz", "g.mat", "g.h5", "g73.mat"])
def test_grids(tmp_path, name):
    def check(batch=(), **arrays):
        found = read_samples(save(tmp_path / name, **arrays), 2, "u")
        x, y = found.x.T
        assert relative(found.values, (x + 10 * y).expand(*batch, -1)) < 1e-15
        assert len(found.x.unique(dim=0)) == arrays["u"].size // max(batch, default=1)

    x, y = np.linspace(0, 1, 4), np.linspace(1, 3, 5)
    u = x[:, None] + 10 * y
    check(x=x, y=y, u=u)
    check(x=x, y=y, u=u.T, U=-u)
    check(x=x[:, None], y=y[None, :4], u=u[:, :4])
    check([3], x=x, y=y, u=np.stack([u] * 3))
    check([3], x=x, y=y, u=np.stack([u] * 3, -1))
    for order in ("ij", "xy"):
        a, b = np.meshgrid(x, y[:4], indexing=order)
        check(x=a, y=b, u=a + 10 * b)
        check(x=x, y=y[:4], X=a, Y=b, u=a + 10 * b)
        check(x=np.stack([a, b], -1), u=a + 10 * b)
        assert read_points(tmp_path / name, 2).shape == (16, 2)
    with pytest.raises(ValueError, match="order of its axes is ambiguous"):
        check(x=x, y=y[:4], u=u[:, :4])


def test_an_object_is_skipped_and_never_unpickled(tmp_path):
    class Trap:
        def __reduce__(self):
            return (tmp_path / "sprung").touch, ()

    assert read(save(tmp_path / "g.npz", x=X, start=U, notes=np.array([Trap()]))) == (X, U)
    with pytest.raises(ValueError, match="u holds object entries"):
        read(save(tmp_path / "g.npz", x=X, start=U, u=np.array([Trap()])))
    assert not (tmp_path / "sprung").exists()


def test_workbooks_and_parquet(tmp_path, monkeypatch):
    book = openpyxl.Workbook()
    book.active.append(["Only a note"])
    sheet = book.create_sheet()
    for row in (["Run", 3], [], ["x [m]", "u", "note"], *zip(X, U, "abc", strict=True)):
        sheet.append(row)
    book.save(tmp_path / "g.xlsx")
    columns = {"__index_level_0__": [7, 8, 9], "x": X, "start": U, "note": list("abc")}
    pyarrow.parquet.write_table(pyarrow.table(columns), tmp_path / "g.parquet")
    assert read(tmp_path / "g.xlsx") == read(tmp_path / "g.parquet") == (X, U)
    sheet["B5"] = "#N/A"
    book.save(tmp_path / "g.xlsx")
    pyarrow.parquet.write_table(pyarrow.table({"x": X, "u": [1, None, 2]}), tmp_path / "g.parquet")
    for name, message in (("g.xlsx", "line 5, column 2"), ("g.parquet", "row 2, column u")):
        with pytest.raises(ValueError, match=message):
            read(tmp_path / name)
    for name, module in (
        ("g.xlsx", "openpyxl"),
        ("g.parquet", "pyarrow.parquet"),
        ("g.h5", "h5py"),
    ):
        with pytest.raises(ValueError, match="is damaged"):
            read(tmp_path / name, CLEAN)
        monkeypatch.setitem(sys.modules, module, None)
        with pytest.raises(ImportError, match=r"pyncontrol\[files\]"):
            read(tmp_path / name)


@pytest.mark.parametrize("name", ["g.json", "data/g.pt", "g.xls"])
def test_kinds_that_are_not_read(name):
    with pytest.raises(ValueError, match="files are not read. Data files end in .csv"):
        pc.march(line_problem(), name)


@pytest.mark.parametrize("field", ["error_estimate", "initial", "file"])
@pytest.mark.filterwarnings("ignore:.*so that field is saved as")
def test_a_fields_name_overwrites_nothing(tmp_path, field):
    problem = line_problem(f"{field}_t = -{field}", width=4)
    solution = pc.march(problem, "1.e0*sin(pi*x)", progress=False)
    for name in ("u.npz", "u.csv"):
        solution.save(tmp_path / name, LINE, [0.5])
    saved, table = np.load(tmp_path / "u.npz"), np.genfromtxt(tmp_path / "u.csv", delimiter=",")
    names = (tmp_path / "u.csv").read_text().partition("\n")[0].split(",")
    assert saved["error_estimate"].item() == solution.error_estimate(0.5) and len(set(names)) == 4
    own = field + "_field" * (field == "error_estimate")
    assert (
        relative(saved[own][0], solution(LINE, 0.5)) + relative(table[1:, 3], saved[own][0]) < 1e-9
    )


def test_numbers_as_text_in_a_problem_file(tmp_path, problem_file):
    text = problem_file.read_text("utf-8")
    for old, new in (
        ("horizon = 0.5", 'horizon = "5*nu"'),
        ("nu = 0.1", 'nu = " 1/10"'),
        ("upper = 1.0", 'upper = ["2*pi/(2*pi)"]'),
        ("width = 24", 'width = "24"'),
        ("[0.5, 1.5]", '["0.5", "3/2"]'),
    ):
        assert old in text
        text = text.replace(old, new)
    (tmp_path / "p.toml").write_text(text + '[train]\nsteps = 1e3\nwarm_start = "False"', "utf-8")
    found = read_problem(tmp_path / "p.toml")
    assert describe(found.problem) == describe(read_problem(problem_file).problem)
    assert found.training == {"steps": 1000, "warm_start": False}
    (tmp_path / "p.toml").write_text(text.replace("5*nu", "0,5"), "utf-8")
    with pytest.raises(ValueError, match="horizon must be .* '0,5': write a decimal point"):
        read_problem(tmp_path / "p.toml")
