"""What import-linter cannot see: no module reads another's private attribute."""

import ast
import graphlib
import re

from helpers import ROOT

FOREIGN = {"_replace", "_asdict", "_getframe", "_parse_optional"}  # of the standard library
FOREIGN |= {
    "_C",
    "_DisableAutocast",
    "_get_tracing_state",
    "_is_any_autocast_enabled",
    "_is_checkpoint_valid",
    "_are_functorch_transforms_active",
    "_len_torch_dispatch_stack",
    "_current_level",
    "_version",
    "_has_storage",
    "_to_copy",
    "_unsafe_view",
    "_DisableFuncTorch",
    "_len_torch_function_stack",
}  # of torch


def trespasses(source):
    attributes = [n for n in ast.walk(ast.parse(source)) if isinstance(n, ast.Attribute)]
    own = {n.attr for n in attributes if getattr(n.value, "id", "") in ("self", "cls")}
    for node in ast.walk(ast.parse(source)):
        own |= {node.name} if isinstance(node, ast.FunctionDef) else set()
        own |= {getattr(node.target, "id", "")} if isinstance(node, ast.AnnAssign) else set()
    private = {n.attr for n in attributes if n.attr[0] == "_" and not n.attr.endswith("__")}
    return private - own - FOREIGN


def test_a_trespass_is_seen():
    assert trespasses("class A:\n def f(self, b): return self._mine + b._theirs") == {"_theirs"}


def test_private_attributes_stay_in_their_module():
    found = {p.name: trespasses(p.read_text("utf-8")) for p in (ROOT / "pyncontrol").rglob("*.py")}
    assert "operator.py" in found and not {name: n for name, n in found.items() if n}


def imports(path):
    """Yields each of the package's files that this one imports."""
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.level:
            base = path.parents[node.level - 1].joinpath(*(node.module or "").split("."))
            every = base, *(base / alias.name for alias in node.names)
            yield from (file for part in every if (file := part.with_suffix(".py")).is_file())


IMPORTS = {path: set(imports(path)) for path in (ROOT / "pyncontrol").rglob("*.py")}


def test_no_files_import_each_other():
    assert len(list(graphlib.TopologicalSorter(IMPORTS).static_order())) > 100


def test_solvers_see_only_the_back_ends_interface():
    users = {p.parent.name for p, used in IMPORTS.items() for f in used if "_backend" in f.parts}
    assert users == {"_backend", "kernels"}


def test_solvers_ask_a_model_what_it_can_do_and_not_for_its_class():
    test = re.compile(r"(?<!assert )isinstance\([^)]*(ResNet|GaussianMixture|ModuleModel)")
    askers = {p.relative_to(ROOT).parts[1] for p in IMPORTS if test.search(p.read_text("utf-8"))}
    assert "_backend" in askers and not askers & {"_control", "_offline", "_online"}
