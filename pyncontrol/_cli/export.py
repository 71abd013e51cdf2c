"""Writes an operator to a file that runs without this package."""

import importlib.util
import json
import logging
import warnings
from argparse import Namespace
from pathlib import Path
from typing import Any

import torch

from .._online.operator import load
from .._storage.container import check_apart, check_writable, replacing

_EXAMPLES = 5  # points


def _write_onnx(program: Any, path: Path, outputs: list[str], metadata: dict[str, Any]) -> None:
    logging.getLogger("torch.onnx").setLevel(logging.ERROR)
    model = torch.onnx.export(program, output_names=outputs, dynamo=True, verbose=False)
    assert model
    model.model.metadata_props.update({key: json.dumps(own) for key, own in metadata.items()})
    path.write_bytes(model.model_proto.SerializeToString())


def export(arguments: Namespace) -> None:
    out, kind = arguments.out, arguments.out.suffix.lower()
    if kind not in (".pt2", ".onnx"):
        raise ValueError(f"--out must end in .pt2 or .onnx, but is {out}")
    if kind == ".onnx" and not importlib.util.find_spec("onnxscript"):
        raise ValueError("writing ONNX needs the extra: pip install 'pyncontrol[onnx]'")
    check_writable(out)
    check_apart({"--out": out}, [arguments.operator])
    operator = load(arguments.operator)
    module: Any = operator.to_module(gradient=arguments.gradient, field=arguments.field).eval()
    dtype = torch.float64 if arguments.float64 else torch.float32
    module, domain = module.double() if arguments.float64 else module, operator.problem.model.domain
    values = torch.tensor([sum(ends) / 2 for ends in module.ranges], dtype=dtype)
    x, count = domain.measure(None).points(_EXAMPLES, 0).x.to(dtype), torch.export.Dim("points")
    inputs = x, x.new_zeros(len(x)), values.repeat(len(x), 1) if arguments.per_point else values
    shapes = {0: count}, {0: count}, {0: count} if arguments.per_point else None
    horizon, outputs = operator.problem.horizon, ["u", "gradient"][: 1 + arguments.gradient]
    metadata = {
        "names": module.names,
        "ranges": module.ranges,
        "dim": domain.dim,
        "outputs": outputs,
    }
    metadata["horizon"] = horizon if horizon < torch.inf else None
    with warnings.catch_warnings(), replacing(out) as temporary:
        warnings.simplefilter("ignore")  # torch's exporters warn of their own deprecations
        program = torch.export.export(module, inputs, dynamic_shapes=shapes)
        if kind == ".onnx":
            _write_onnx(program, temporary, outputs, metadata)
        else:
            with temporary.open("wb") as file:
                torch.export.save(
                    program, file, extra_files={k: json.dumps(v) for k, v in metadata.items()}
                )
    print(f"{out} takes x, t and the values {', '.join(module.names) or '(none)'}")
