"""Data and problem files, as people and their programs save them."""

import numpy as np
import pytest
from scipy import io

from pyncontrol._cli.problem_file import read_problem
from pyncontrol._problem.description import describe
from pyncontrol._problem.initial.data_files import read_samples

X, U = [[0.0, 0.5], [0.25, 1.0], [0.75, 0.125]], [-1.5, 2e-3, 3.0]
CLEAN = "x1,x2,u\n0,0.5,-1.5\n0.25,1,2e-3\n0.75,0.125,3\n"
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
HEADLESS = CLEAN.partition("\n")[2]


def read(path, content=None, dim=2):
    if content is not None:
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
    samples = read_samples(path, dim, "u")
    return samples.x.tolist(), samples.values.tolist()


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        HEADLESS,
        GERMAN,
        GERMAN.partition("\n")[2],
        CLEAN.encode("utf-8-sig"),
        CLEAN.replace("\n", "\r\n").encode("utf-16"),
        GERMAN.replace(";", "\t").encode("utf-16-be"),
        ("Température, essai 3\n" + CLEAN).encode("cp1252"),
        "sep=;\n" + GERMAN,
        "Run;2024;\n;;\n" + GERMAN + ";;\n\n",
        "2024\n" + CLEAN.upper().replace("\n", ",\r"),
        "# x1 x2 u\n" + HEADLESS.replace(",", "  "),
        CLEAN.replace(",", ", ").replace("-1", "−1"),
        'U (K),X_2,x1\n"-1,5","0,5",0\n"2E-3",1,"0,25"\n3,"0,125","0,75"\n',
        ",x1,x2,u\n0,0,0.5,-1.5\n1,0.25,1,2D-3\n2,0.75,0.125,3\n",
        CLEAN.replace("x1,x2,u", "x,y,temperature"),
        CLEAN.replace("\n", ",note\n"),
    ],
)
def test_csv_variants(tmp_path, content):
    assert read(tmp_path / "g.CSV", content) == (X, U)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("2e-3", ""), "line 3, column 3: the cell is empty"),
        (CLEAN.replace("-1.5", "NaN"), "line 2, column 3: NaN"),
        (CLEAN.replace("-1.5", "#DIV/0!"), "line 2, column 3: '#DIV/0!' is not a number"),
        (CLEAN.replace("\n0,", "\n#N/A,"), "line 2, column 1"),
        (CLEAN.replace("\n0,", "\nO,"), "line 2, column 1"),
        (CLEAN.replace("\n0,0.5,", "\n,,"), "line 2, column 1: the cell is empty"),
        (HEADLESS.replace("0,0.5,", ",,"), "line 1, column 1: the cell is empty"),
        (CLEAN + "total,,1.5\n", "line 5, column 1"),
        (CLEAN.replace(".", ","), "header in line 1 does not match"),
        (GERMAN.replace("0,25", "0.25"), "use one decimal mark"),
        ("x1;x2;u\n0;1;1,234\n1;0;5\n", "thousands separator"),
        (CLEAN.replace("x1,x2", "a,b"), "needs x1 to x2"),
        (CLEAN.replace(",u", ",x3"), "has a column x3"),
        ("", "no row"),
        (b"PK\x03\x04", "workbook"),
    ],
)
def test_doubtful_csv(tmp_path, content, message):
    with pytest.raises(ValueError, match=f"g.csv.*{message}"):
        read(tmp_path / "g.csv", content)


def test_array_files(tmp_path):
    x, u = np.array(X), np.array(U)
    np.save(tmp_path / "g.npy", np.c_[x, u])
    np.savez(tmp_path / "g.npz", X=x, values=u[:, None])
    io.savemat(tmp_path / "g.mat", {"x": x.T, "start": u, "nu": 0.1})
    for name in ("g.npy", "g.npz", "g.mat"):
        assert read(tmp_path / name) == (X, U)
        with pytest.raises(ValueError, match=name):
            read(tmp_path / name, (tmp_path / name).read_bytes()[:140])
    np.savez(tmp_path / "g.npz", x=x, u=np.c_[u, 2 * u])
    assert read(tmp_path / "g.npz")[1] == [U, (2 * u).tolist()]
    for arrays, message in (
        ({"a": u, "b": u}, "values named u"),
        ({"u": np.eye(3)}, "square"),
        ({"u": 1j * u}, "real"),
    ):
        np.savez(tmp_path / "g.npz", x=x, **arrays)
        with pytest.raises(ValueError, match=message):
            read(tmp_path / "g.npz")


def test_toml_variants(tmp_path, problem_file):
    text, path = problem_file.read_text("utf-8"), tmp_path / "p.toml"
    for content in (
        text.encode("utf-8-sig"),
        text.replace("\n", "\r\n").encode("utf-16"),
        text.replace("[domain]", "[Domain]")
        .replace("horizon", "HORIZON")
        .replace("dirichlet", "Dirichlet")
        .encode(),
        b"# caf\xe9\n" + text.encode(),
    ):
        path.write_bytes(content)
        assert describe(read_problem(path).problem) == describe(read_problem(problem_file).problem)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("width", "widht", r"unknown key 'widht' in \[model\]. Did you mean 'width'"),
        ("depth = 1", "horizon = 1", "belongs at the top"),
        ("horizon = 0.5", "", "horizon is missing"),
        ("horizon = 0.5", "horizon = 0,5", "line 4.*decimal points"),
        ("horizon = 0.5", "horizon = 'soon'", "horizon must be one real number"),
        ("upper = 1.0", "upper = -1", "lower < upper"),
        ("b = [-1, 1]", "b = 1", r"b must be \(low, high\)"),
        ("nu*Δu", "mu*Δu", "unknown name 'mu'"),
    ],
)
def test_bad_toml(tmp_path, problem_file, old, new, message):
    (tmp_path / "p.toml").write_text(problem_file.read_text("utf-8").replace(old, new), "utf-8")
    with pytest.raises(ValueError, match=f"p.toml: .*{message}"):
        read_problem(tmp_path / "p.toml")
