"""The commands' arguments. No flag may begin one of torchrun's own, which would claim it."""

import argparse
from pathlib import Path
from typing import Any, NoReturn

from .. import _checks
from .._build_info import VERSION
from .._offline.recipe import PRESETS
from .._offline.sampling.layout import SAMPLERS
from . import commands, doctor
from .export import export
from .references import CASES

_PROBLEM = f"a TOML file, or one of {', '.join(CASES)}"


def _whole(text: str) -> int:
    """Parses an integer, which may be written as 1e6."""
    try:
        return int(text) if text.strip("+-").isdecimal() else _checks.whole(float(text))
    except (ValueError, OverflowError):
        raise argparse.ArgumentTypeError(f"invalid int value: {text!r}") from None


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message}; see `{self.prog} --help`")

    def _parse_optional(self, text: str) -> Any:
        """Takes "-sin(pi*x)" for a value; argparse would take it for a flag."""
        if text.startswith("-") and not text.startswith("--") and text != "-h":
            return None
        return super()._parse_optional(text)


def parser() -> argparse.ArgumentParser:
    top = _Parser(
        prog="pyncontrol", description="Solution operators of evolution PDEs.", allow_abbrev=False
    )
    top.add_argument("--version", action="version", version=VERSION)
    group = top.add_subparsers(required=True, metavar="COMMAND")

    def command(name: str, run: Any, summary: str) -> Any:
        found = group.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        found.set_defaults(run=run)
        if name not in ("doctor", "export"):
            found.add_argument("--seed", type=int, help="default: 0")
            found.add_argument("--device", default="cpu", help="cpu (default), cuda or cuda:N")
        if name != "doctor":
            found.add_argument("--quiet", action="store_true", help="show no progress")
        if name in ("train", "solve", "sample"):
            found.add_argument("--dim", type=int, help="the dimension of a built-in problem")
        return found.add_argument

    add = command("demo", commands.demo, "train a built-in problem, judge it and draw it")
    add("problem", nargs="?", choices=list(CASES), help="default: the paper's three")
    add("--out", type=Path, help="the figure, or a folder for it; default: PROBLEM.png")
    add("--count", type=_whole, default=100, help="unseen initial values (100)")
    add("--set", action="append", default=[], metavar="NAME=VALUE", help="an option of pc.train")

    add = command("train", commands.train, "learn a problem's solution operator")
    add("problem", help=_PROBLEM)
    add("--out", type=Path, help="the operator's file; default: PROBLEM.safetensors")
    add("--preset", choices=list(PRESETS), help="a row of the paper's Table 1")
    add("--steps", type=int, help="steps of the optimiser")
    add("--tol", type=float, help="go on until the measured error is under this")
    add("--seconds", type=float, help="the most that training may take; with --tol, 600")
    add("--start", type=Path, metavar="OPERATOR", help="go on from this operator")
    add("--set", action="append", default=[], metavar="NAME=VALUE", help="an option of pc.train")
    add("--samples", action="append", type=Path, metavar="DIR", help="learn from this sample set")
    add("--checkpoint", type=Path, help="default: OUT.checkpoint, which is removed at the end")
    add("--loss-log", type=Path, help="a CSV file; default: OUT's stem and -loss.csv")

    add = command("solve", commands.solve, "solve initial values, by an operator or by marching")
    add("source", help=f"an operator's file; or, to march, {_PROBLEM}")
    add(
        "--initial",
        action="append",
        default=[],
        metavar="[FIELD=]G",
        help="an expression or a data file",
    )
    add(
        "--coefficient",
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="of the family, in place of --initial; beside it, of the boundary data",
    )
    add("--parameter", action="append", default=[], metavar="NAME=VALUE", help="of the PDE")
    add("--times", nargs="+", type=float, help="default: five, from 0 to the horizon")
    add("--points", type=Path, help="a data file of points; default: a grid in x1 and x2")
    add("--tol", type=float, help="march where the error estimate exceeds this")
    add("--seconds", type=float, help="the most that marching may take, without an operator")
    add("--refine", type=float, metavar="TOL", help="print values at --points, corrected to this")
    add("--out", type=Path, help="write the values to a .npz or .csv file")
    add("--plot", type=Path, help="draw the first initial value's solution")

    add = command("evaluate", commands.evaluate, "judge an operator on unseen initial values")
    add("operator", type=Path, help="its file")
    add(
        "problem", nargs="?", help=f"{_PROBLEM}; needed if the family is data, or for its exact key"
    )
    add("--exact", help="the solution, as an expression in x, t, coefficients and the parameters")
    add("--count", type=_whole, default=100, help="unseen initial values (100)")

    add = command("sample", commands.sample, "write samples of θ, p and q; run it again to resume")
    add("problem", help=_PROBLEM)
    add("--count", type=_whole, required=True, help="samples, or trajectories")
    add("--out", type=Path, required=True, metavar="DIR")
    add("--points", type=int, default=4096, help="per sample (4096)")
    add(
        "--sampler",
        choices=["auto", *SAMPLERS],
        default="auto",
        help="family is the one to train on",
    )
    add("--centres", type=int, default=600, help="members that are fitted (600)")
    add("--radius", type=float, default=3.0, help="of the balls (3)")
    add("--gram", action="store_true", help="keep G, as a packed triangle")
    add("--velocity", action="store_true", help="keep the v that solves Gv = p")
    add("--trajectory-steps", type=int, metavar="N", help="write marched trajectories of N steps")

    add = command("export", export, "write an operator as a file that runs without this package")
    add("operator", type=Path, help="its file")
    add("--out", type=Path, required=True, help="a .pt2 or .onnx file")
    add("--gradient", action="store_true", help="also give the gradient in x")
    add("--field", help="of a system; default: the first")
    add("--per-point", action="store_true", help="take values [N,K] in place of [K]")
    add("--float64", action="store_true", help="take and give float64")

    add = command("doctor", doctor.run, "show the build, and check each back end")
    add("--benchmark", action="store_true", help="also time the kernels and try a short training")
    return top
