"""A tracker's state as a file of plain values and tensors, read without unpickling anything else."""

import hashlib
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from risnet.core.errors import InputError
from risnet.core.trees import map_tensors
from risnet.estimators.joint.engine import RECORDS, Block
from risnet.io.atomic import atomic_write
from risnet.sites.site import Site
from risnet.sites.tracking import Memory

FORMAT_VERSION = 2
_RENAMED = {"point": "mean", "seen": "extrinsic", "seen_var": "extrinsic_var", "background": "spectrum"}
_DROPPED = {"Memory": ("errors", "unforeseen"), "Reduced": ("most_direct",)}
_RECORDS: dict[str, Any] = {kind.__name__: kind for kind in (Site, Memory, *RECORDS)}


def like(memory: Memory, Y: Tensor) -> Memory:
    """`memory` on the device and in the precision of Y. Units and covariances stay double."""

    def cast(x: Tensor) -> Tensor:
        return x.to(Y.device, Y.dtype if x.is_complex() else Y.real.dtype if x.is_floating_point() else None)

    blocks = [Block(map_tensors(cast, data), covariance.to(Y.device)) for data, covariance in memory.blocks]
    units = map_tensors(lambda x: x.to(Y.device), memory.units)
    return map_tensors(cast, memory._replace(units=None))._replace(blocks=blocks, units=units)  # type: ignore[arg-type]


def _plain(node: Any) -> Any:
    if isinstance(node, Tensor):
        return node.resolve_conj().cpu().clone()
    if hasattr(node, "_fields"):
        return {"record": type(node).__name__, **_plain(node._asdict())}
    if isinstance(node, dict):
        return {name: _plain(x) for name, x in node.items()}
    return [_plain(x) for x in node] if isinstance(node, list) else node


def _from_version_1(node: Any) -> Any:
    """The same plain tree in version 2, which has the noise by term, and spectra over time as well."""
    if isinstance(node, list):
        return [_from_version_1(x) for x in node]
    if not isinstance(node, dict):
        return node
    new = {_RENAMED.get(name, name): _from_version_1(x) for name, x in node.items()}
    for name in _DROPPED.get(node.get("record", ""), ()):
        del new[name]
    if node.get("record") == "Prior":
        new["record"] = "WavePrior"
    if node.get("record") == "Reduced":
        new |= {"waveforms": 0 * node["Y"][:, :1], "mixes": 0 * node["Y"][..., :1]}
    if node.get("record") == "State":
        sizes = new.pop("leftover").sqrt().to(node["seen"].dtype)
        new |= {"innovations": torch.stack((sizes, sizes), 2), "distortions": {}}
        direct = {"record": "DirectPath", "variance": new.pop("direct"), "significant": new.pop("has_direct")}
        new["noise"] = {"thermal": {"record": "Thermal", "variance": node["noise"]}, "direct": direct}
        new["extrinsic"] = (
            torch.fft.fft(node["seen"], dim=0, norm="ortho").permute(1, 2, 0, 3).flatten(2)[None]
        )
        new["extrinsic_var"] = node["seen_var"][:1]
    return new


def _rebuilt(node: Any) -> Any:
    if isinstance(node, dict):
        fields = {name: _rebuilt(x) for name, x in node.items() if name != "record"}
        return _RECORDS[node["record"]](**fields) if "record" in node else fields
    return [_rebuilt(x) for x in node] if isinstance(node, list) else node


def _digest(node: Any) -> str:
    """PyTorch does not check its archives, so a flipped bit would load as a wrong number."""
    if isinstance(node, dict | list):
        node = [_digest(x) for x in (node.values() if isinstance(node, dict) else node)]
    return hashlib.sha256(
        node.numpy().tobytes() if isinstance(node, Tensor) else repr(node).encode()
    ).hexdigest()


def write(path: Path, known: dict[str, Any]) -> None:
    """Write a tracker's attributes."""
    plain = _plain(known)
    with atomic_write(path) as file:
        torch.save({"format_version": FORMAT_VERSION, "tracker": plain, "digest": _digest(plain)}, file)


def read(path: Path) -> dict[str, Any]:
    """What `write` was given, on the CPU."""
    if not path.is_file():
        raise InputError(f"there is no tracker file {path}")
    try:
        content = torch.load(path, map_location="cpu", weights_only=True)
        version, plain = int(content["format_version"]), content["tracker"]
        intact = version > FORMAT_VERSION or content["digest"] == _digest(plain)
    except Exception:  # Zip, pickle and runtime errors, whose texts suggest an unsafe reload.
        intact = False
    if not intact:
        raise InputError(f"{path} is corrupt, or is not a tracker's state")
    if version > FORMAT_VERSION:
        raise InputError(f"{path} has format version {version}, newer than {FORMAT_VERSION}: upgrade risnet")
    return dict(_rebuilt(_from_version_1(plain) if version == 1 else plain))
