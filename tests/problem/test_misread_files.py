"""Files that a careless reader would turn into other numbers, or that would cost too much."""

import decimal
import json
import sys
import zipfile

import h5py
import numpy as np
import openpyxl
import pyarrow
import pyarrow.parquet
import pytest
import torch
import xlsxwriter
from helpers import LINE, relative
from scipy import io

import pyncontrol as pc
from pyncontrol._problem.initial.data_files import read_samples

X, U = [0.0, 0.5, 1.0], [1.5, -2.0, 0.25]


def read(path, content=None):
    if content is not None:
        path.write_text(content, "utf-8")
    samples = read_samples(path, 1, "u", is_complex=True)
    return samples.x.squeeze(1).tolist(), samples.values.tolist()


@pytest.mark.parametrize("labels", [("a", "#2", "% high"), ("#1", "b", "c"), ("#1", "#2", "#3")])
def test_a_label_is_no_comment(tmp_path, labels):
    rows = [("label", "x", "u"), *zip(labels, X, U, strict=True), ("# the end",)]
    for mark in ",;\t":
        text = "\n".join(mark.join(map(str, row)) for row in rows)
        assert read(tmp_path / "g.csv", "# made today\n" + text) == (X, U)
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    book.save(tmp_path / "g.xlsx")
    assert read(tmp_path / "g.xlsx") == (X, U)


def test_a_row_that_is_commented_out_stays_so(tmp_path):
    assert read(tmp_path / "g.csv", "x,u\n0,1.5\n#0.2,7\n0.5,-2\n1,0.25") == (X, U)
    with pytest.warns(UserWarning, match="line 3: this row starts with #"):
        assert read(tmp_path / "g.csv", "id,x,u\n1,0,1.5\n#2,0.2,7\n3,0.5,-2\n4,1,0.25") == (X, U)


def test_quoted_line_breaks(tmp_path):
    text = 'x,"u\n(K)",note\n0,1.5,"a\n0.7,5,b"\n0.5,-2,"c"\n1,0.25,"d\n\n# e"\n'
    assert read(tmp_path / "g.csv", text) == (X, U)
    x = np.linspace(0, 1, 30_000).round(9).tolist()  # several pieces, which end inside quotes
    text = "x,u,note\n" + "".join(f'{a},{a},"a\n0.7,5,b\n0.8,6,c\n0.9,7,d"\n' for a in x)
    assert read(tmp_path / "g.csv", text) == (x, x)
    with pytest.raises(ValueError, match="line 3 opens a quote that is never closed"):
        read(tmp_path / "g.csv", 'x,u,note\n0,1.5,a\n0.5,-2,"b\n1,0.25,c\n')


def test_formulas_without_results(tmp_path):
    def write(results):
        with xlsxwriter.Workbook(tmp_path / "g.xlsx") as book:
            sheet = book.add_worksheet()
            sheet.write_row(0, 0, ["x", "start"])
            for n, (x, result) in enumerate(zip(X, results, strict=True), 1):
                sheet.write(n, 0, x)
                sheet.write_formula(n, 1, f"=2*A{n + 1}", value=result)

    write([0, 1, 2])
    assert read(tmp_path / "g.xlsx") == (X, [0, 1, 2])
    write([0, 0, 0])
    book = openpyxl.Workbook()
    for row in (["x", "a", "b"], *([x, 1, "=A2"] for x in X)):
        book.active.append(row)
    book.save(tmp_path / "h.xlsx")
    for name in ("g.xlsx", "h.xlsx"):
        with pytest.raises(ValueError, match="line 2, column .: its formula was never calculated"):
            read(tmp_path / name)


@pytest.mark.parametrize("link", ["hard", "soft", "external"])
def test_links_and_packed_values(tmp_path, link):
    for name in ("g.h5", "other.h5"):
        with h5py.File(tmp_path / name, "w") as file:
            file["mesh/nodes"], file["a"] = X, np.array([2, -12, -3], np.int16)
            file["a"].attrs.update(scale_factor=0.25, add_offset=1.0, _FillValue=-999)
            file["x"], file["mesh/loop"] = h5py.SoftLink("/mesh/nodes"), h5py.SoftLink("/")
    assert read(tmp_path / "g.h5") == (X, U)
    with h5py.File(tmp_path / "g.h5", "a") as file:
        links = {"soft": h5py.SoftLink("/a"), "external": h5py.ExternalLink("other.h5", "/a")}
        file["u"], file["values"] = links.get(link, file["a"]), [7, 8, 9]
    assert read(tmp_path / "g.h5") == (X, U)
    with h5py.File(tmp_path / "g.h5", "a") as file:
        file["u"][1] = -999
    with pytest.raises(ValueError, match="values has NaN at index"):
        read(tmp_path / "g.h5")
    with h5py.File(tmp_path / "g.h5", "a") as file:
        del file["u"]
        file["u"] = h5py.SoftLink("/gone")
    with pytest.raises(ValueError, match="u is a link to something that cannot be found"):
        read(tmp_path / "g.h5")


def save_matlab_73(path, variables):
    def store(group, name, value):
        if isinstance(value, dict):
            group.create_group(name).attrs["MATLAB_class"] = np.bytes_("struct")
            for key, part in value.items():
                store(group[name], key, part)
            return
        array = np.atleast_2d(value).T
        if array.dtype.kind == "c":
            array = np.rec.fromarrays([array.real, array.imag], names="real,imag")
        group[name] = array if array.size else np.array([0, 3, 1], np.uint64)
        group[name].attrs["MATLAB_class"] = np.bytes_("double")
        if not array.size:
            group[name].attrs["MATLAB_empty"] = np.uint8(1)

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            store(file, name, value)


@pytest.mark.parametrize("save", [io.savemat, save_matlab_73])
def test_both_versions_of_matlab_agree(tmp_path, save):
    path = tmp_path / "g.mat"
    for variables in (
        {"x": X, "start": U, "nothing": []},
        {"x": X, "start": U, "options": {"u": [7.0, 8, 9], "x": 3.0}},
        {"run": {"x": X, "inner": {"u": U}}},
        {"x": X, "u": np.array(U) + 0j},
    ):
        save(path, variables)
        assert read(path) == (X, U)
    save(path, {"x": X, "u": 1j * np.array(U)})
    assert read(path) == (X, [1j * u for u in U])
    save(path, {"x": X, "u": []})
    with pytest.raises(ValueError, match="u is empty"):
        read(path)


def test_parquet_indices_and_decimals(tmp_path):
    def write(columns, *indices):
        metadata = {"pandas": json.dumps({"index_columns": indices})}
        pyarrow.parquet.write_table(pyarrow.table(columns, metadata=metadata), path)

    path, exact = tmp_path / "g.parquet", [decimal.Decimal(str(u)) for u in U]
    write({"x": X, "start": exact, "sensor": [11, 7, 9]}, "sensor")
    assert read(path) == (X, U)
    write({"start": U, "x": X}, "x")
    assert read(path) == (X, U)
    write({"start": U}, {"kind": "range", "name": "x", "start": 2, "stop": 8, "step": 2})
    assert read(path) == ([2, 4, 6], U)


def test_a_temperature_is_no_time(tmp_path):
    rows = "".join(f"{x}   {u}\n" for x, u in zip(X, U, strict=True))
    assert read(tmp_path / "g.txt", "% Nodes: 3\n% X   T (degC) @ t=0\n" + rows) == (X, U)
    with pytest.raises(ValueError, match="has a column T"):
        read(tmp_path / "g.csv", "x,T,u\n0,0,1\n1,0,2\n")


def test_complex_data(tmp_path):
    x = LINE[:, 0].numpy()
    g = (1 + 2j) * np.sin(np.pi * x)
    np.savez(tmp_path / "g.npz", x=x, u=g)
    lines = {
        "cells.csv": ["x,u", *(f"{a},{b.real}+{b.imag}i" for a, b in zip(x, g, strict=True))],
        "parts.csv": [
            "x,u.real,u.imag",
            *(f"{a},{b.real},{b.imag}" for a, b in zip(x, g, strict=True)),
        ],
    }
    for name, rows in lines.items():
        (tmp_path / name).write_text("\n".join(rows))
        assert read(tmp_path / name) == read(tmp_path / "g.npz") == (x.tolist(), g.tolist())
    model = pc.ResNet(pc.Box(0, 1), 12)
    solution = pc.march(pc.Problem(pc.PDE("i*u_xx"), model, 0.1), tmp_path / "g.npz")
    exact = torch.from_numpy(g * np.exp(-0.1j * np.pi**2))
    assert relative(*map(torch.view_as_real, (solution(LINE, 0.1), exact))) < 5e-3
    with pytest.raises(ValueError, match="values are complex, but the PDE's fields are real"):
        pc.march(pc.Problem(pc.PDE("u_xx"), model, 0.1), tmp_path / "parts.csv")


def test_only_what_is_needed_is_read(tmp_path):
    with h5py.File(tmp_path / "g.h5", "w") as file:
        file["x"], file["u"] = X, U
        file.create_dataset("huge", (10**6, 10**6), float, chunks=(100, 100))
    assert read(tmp_path / "g.h5") == (X, U)
    with h5py.File(tmp_path / "g.h5", "a") as file:
        del file["u"]
        file.move("huge", "u")
    with pytest.raises(ValueError, match="u would expand to 8,000,000 MB. The limit is 256 MB"):
        read(tmp_path / "g.h5")


def test_a_small_file_cannot_expand_without_limit(tmp_path):
    zeros = np.zeros(40_000_000, np.int8)
    np.savez_compressed(tmp_path / "g.npz", x=X, u=zeros)
    pyarrow.parquet.write_table(pyarrow.table({"x": zeros}), tmp_path / "g.parquet")
    book = openpyxl.Workbook()
    for row in range(1, 2000):
        book.active.cell(row, 16384, 1)
    book.save(tmp_path / "wide.xlsx")
    with zipfile.ZipFile(tmp_path / "long.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/sharedStrings.xml", zeros.tobytes())
    for name in ("g.npz", "g.parquet", "wide.xlsx", "long.xlsx"):
        with pytest.raises(ValueError, match="would expand to .* The limit is"):
            read(tmp_path / name)


def test_a_library_that_cannot_be_imported_is_blamed(tmp_path, monkeypatch):
    (tmp_path / "h5py.py").write_text("raise ValueError('numpy.dtype size changed')")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "h5py")
    with pytest.raises(ImportError, match="needs h5py.*numpy.dtype size changed"):
        read(tmp_path / "g.h5", "")


@pytest.mark.parametrize("header", ["x;u\n", ""])
@pytest.mark.parametrize("delimiter", ";\t| ")
@pytest.mark.parametrize("spoilt", ["1\xa0262,45", "~1,5"])
def test_a_spoilt_cell_does_not_turn_decimal_commas_into_delimiters(
    tmp_path, header, delimiter, spoilt
):
    text = f"{header}0,10;0,25\n0,20;{spoilt}\n0,30;3,75\n".replace(";", delimiter)
    (path := tmp_path / "g.csv").write_text(text, "utf-8")
    with pytest.raises(ValueError, match=r"line \d"):
        read_samples(path, 1, "u", (), False)


@pytest.mark.parametrize("rows", [3, 500])
def test_a_row_of_totals_is_no_point(tmp_path, rows):
    text = "name,x,u\n" + "".join(f"summit {n},{n}.5,1.25\n" for n in range(rows))
    assert len(read(tmp_path / "g.csv", text)[0]) == rows
    with pytest.raises(ValueError, match=f"line {rows + 2}: this row sums up others"):
        read(tmp_path / "g.csv", text + "Total,4.5,3.75\n")
