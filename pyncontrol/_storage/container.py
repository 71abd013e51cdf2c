"""Versioned, checksummed safetensors files, written atomically. docs/formats.md has the layout."""

import contextlib
import glob
import json
import os
import uuid
import zlib
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch
from torch import Tensor

VERSIONS = {"operator": 3, "checkpoint": 3, "samples": 3, "sample-shard": 1, "sample-base": 1}
TEMPORARY = ".partial"
Packed = tuple[dict[str, Tensor], dict[str, Any]]  # what a file holds: tensors, and JSON


def check_writable(path: Path) -> None:
    """Fails before long work, and not after it."""
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder; name a file")
    folder = Path(os.path.realpath(path)).parent  # of what a link points to
    if not folder.is_dir():
        raise FileNotFoundError(f"cannot write {path}: there is no folder {folder}")
    if not os.access(folder, os.W_OK):
        raise PermissionError(f"cannot write {path}: its folder is read-only")
    if Path(os.path.realpath(path)).is_symlink():
        raise OSError(f"cannot write {path}: its links form a loop")


def check_apart(outputs: Mapping[str, Path | None], inputs: Iterable[Path] = ()) -> None:
    """Checks that each named output can be written, and is neither an input nor another output."""
    taken = [("an input", path) for path in inputs]
    for name, path in outputs.items():
        if path is not None:
            check_writable(path)
            for role, other in taken:
                same = path.exists() and other.exists() and path.samefile(other)
                if same or path.resolve() == other.resolve():
                    raise ValueError(
                        f"{name} is {path}, which is also {role} and would be overwritten; "
                        "they must be different files"
                    )
            taken.append((name, path))


def _prefix(path: Path) -> str:
    return f".{path.name[:100]}."


def remove_leftovers(path: Path) -> None:
    """Removes what a killed process left of its attempts to write that file."""
    path = path.resolve()
    for leftover in path.parent.glob(f"{glob.escape(_prefix(path))}{'?' * 8}{TEMPORARY}"):
        leftover.unlink(missing_ok=True)


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yields a file to write, which then takes the place of `path` whole, or not at all."""
    check_writable(path)
    path = path.resolve()  # keeps a link
    temporary = path.with_name(f"{_prefix(path)}{uuid.uuid4().hex[:8]}{TEMPORARY}")
    try:
        temporary.touch()
        mode = (path if path.exists() else temporary).stat().st_mode
        yield temporary
        temporary.chmod(mode)
        with temporary.open("rb") as file:
            os.fsync(file.fileno())
        temporary.replace(path)
    except (OSError, safetensors.SafetensorError) as error:
        raise OSError(f"could not write {path}, which is unchanged: {error}") from error
    finally:
        temporary.unlink(missing_ok=True)


def write_bytes(path: Path, data: bytes) -> None:
    with replacing(path) as temporary:
        temporary.write_bytes(data)


def checksum(tensors: Mapping[str, Tensor], content: str) -> str:
    value = zlib.crc32(content.encode())
    for name, tensor in sorted(tensors.items()):
        value = zlib.crc32(f"{name}{list(tensor.shape)}{tensor.dtype}".encode(), value)
        value = zlib.crc32(tensor.numpy().data, value) if tensor.numel() else value
    return f"{value:08x}"


def write(path: Path, kind: str, tensors: Mapping[str, Tensor], content: Mapping[str, Any]) -> str:
    """Returns the checksum. The same input gives the same bytes."""
    plain = {name: tensor.detach().cpu().contiguous() for name, tensor in tensors.items()}
    text = json.dumps(content, sort_keys=True)
    metadata = {"format": f"pyncontrol-{kind}", "format_version": str(VERSIONS[kind])}
    metadata |= {"content": text, "checksum": checksum(plain, text)}
    with replacing(path) as temporary:
        safetensors.torch.save_file(plain, temporary, metadata)
        with temporary.open("r+b") as file:  # safetensors writes the metadata in a random order
            size = int.from_bytes(file.read(8), "little")
            header = json.dumps(json.loads(file.read(size)), sort_keys=True, separators=(",", ":"))
            if len(header) <= size:
                file.seek(8)
                file.write(header.encode().ljust(size))
    return metadata["checksum"]


def check_version(path: Path, kind: str, metadata: Mapping[str, Any]) -> None:
    found = metadata.get("format")
    if found != f"pyncontrol-{kind}":
        what = f"a {found} file" if str(found).startswith("pyncontrol-") else "from another program"
        raise ValueError(f"{path} is not a pyncontrol {kind} file: it is {what}")
    version = str(metadata.get("format_version"))
    if not version.isdecimal() or int(version) < 1:
        raise ValueError(f"{path} is damaged: its format version is {version!r}")
    if int(version) > VERSIONS[kind]:
        raise ValueError(
            f"{path} has format version {version}, which is newer than this release's "
            f"{VERSIONS[kind]}; upgrade pyncontrol"
        )


def read(path: Path, kind: str) -> tuple[dict[str, Tensor], dict[str, Any], str]:
    """Returns the tensors, the content and the checksum, which has been verified."""
    if not path.is_file():
        raise FileNotFoundError(f"there is no file {path}")
    try:
        with safetensors.safe_open(path, "pt") as file:
            metadata = file.metadata() or {}
            check_version(path, kind, metadata)
            # Copied: the file is mapped, and may be replaced or cut short later.
            tensors = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
    except safetensors.SafetensorError as error:
        raise ValueError(
            f"{path} is truncated, damaged or not a safetensors file ({error})"
        ) from None
    known = all(t.dtype in (torch.float32, torch.float64, torch.int64) for t in tensors.values())
    if not known or checksum(tensors, metadata.get("content", "")) != metadata.get("checksum"):
        raise ValueError(f"{path} is damaged: its checksum does not match")
    return tensors, json.loads(metadata["content"]), metadata["checksum"]


def prefixed(prefix: str, tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
    return {prefix + name: value.detach().cpu() for name, value in tensors.items()}


def under(prefix: str, tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
    return {name.removeprefix(prefix): t for name, t in tensors.items() if name.startswith(prefix)}
