"""Site files, and a site's arrays joined to a problem's. docs/sites.md describes the format."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch

from risnet.core.errors import InputError
from risnet.core.problem import GEOMETRY
from risnet.io.containers import read_arrays, write_arrays
from risnet.io.layout.axes import MATRICES, names_a_band
from risnet.io.layout.matrices import stated_axes
from risnet.io.named import as_tensor, as_vector, geometry_of, shape_of
from risnet.sites.site import Site

FORMAT_VERSION = 1
_MARK = "format_version"
_NUMBERS = ("kappa", "noise_var", "predicted_nmse", "blocks")


def save_site(path: str | Path, site: Site) -> None:
    """Write `site` to `path`, a .npz or .mat file."""
    arrays = {
        name: x.cpu().numpy() if torch.is_tensor(x) else np.array(x)
        for name, x in site._asdict().items()
        if x is not None
    }
    write_arrays(Path(path).expanduser(), {_MARK: FORMAT_VERSION, **arrays})


def site_of(arrays: Mapping[str, Any]) -> Site:
    """The site in the arrays of its file."""
    if missing := [name for name in Site._fields if name not in (*arrays, *GEOMETRY)]:
        raise InputError(f"missing {', '.join(missing)}")
    values = {name: as_tensor(name, x) for name, x in arrays.items() if x is not None}
    H_bar, shape = values["H_bar"], shape_of("ris_shape", values["ris_shape"])
    if (
        H_bar.ndim != 2
        or H_bar.shape[1] != shape[0] * shape[1]
        or values["fast_spectrum"].shape != H_bar.shape
    ):
        raise InputError(f"H_bar and fast_spectrum must be M x L for a {shape[0]}x{shape[1]} surface")
    kappa, noise_var, nmse, blocks = (float(as_vector(name, values[name])[0]) for name in _NUMBERS)
    geometry = geometry_of(values, len(H_bar))
    return Site(H_bar, kappa, values["fast_spectrum"], noise_var, nmse, int(blocks), shape, **geometry)


def load_site(path: str | Path) -> Site:
    """Read the `Site` in the .npz or .mat file `path`."""
    path = Path(path).expanduser()
    arrays = read_arrays(path, (*Site._fields, _MARK), "H_bar", list).arrays
    try:
        if not arrays.keys() >= {_MARK, "fast_spectrum"}:
            raise InputError("it is no site file, which `risnet calibrate` writes")
        if (version := float(as_tensor(_MARK, arrays.pop(_MARK)).max())) > FORMAT_VERSION:
            raise InputError(f"its format version {version:g} is newer than {FORMAT_VERSION}: upgrade risnet")
        return site_of(arrays)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def as_site(site: Site | str | Path) -> Site:
    """A site, or that of a file."""
    if not isinstance(site, Site | str | Path):
        raise InputError(f"site must come from risnet.calibrate, or be its file, not a {type(site).__name__}")
    return site if isinstance(site, Site) else load_site(site)


def with_site(arrays: Mapping[str, Any], site: Site) -> dict[str, Any]:
    """A problem's named `arrays` with the site's H_bar and geometry. What they say must agree with it."""
    if "H_0" in arrays:
        raise InputError("a site needs a physical problem, not the angular form")
    if "subcarriers" in arrays or names_a_band(arrays.get("axes")):
        raise InputError(
            "a site holds a narrowband H_bar, and this problem has subcarriers: leave the site out"
        )
    (M, _), (across, up) = site.H_bar.shape, site.ris_shape
    given = {name: as_tensor(name, arrays[name]) for name in ("ris_shape", *GEOMETRY) if name in arrays}
    shape = shape_of("ris_shape", given["ris_shape"]) if "ris_shape" in given else site.ris_shape
    sizes = tuple(as_tensor("Y", arrays["Y"], allow_nan=True).shape) if "Y" in arrays else (M,)
    if shape != site.ris_shape or (M not in (*sizes, 1) and "axes" not in arrays):
        raise InputError(
            f"the site is for M = {M} antennas and a {across}x{up} surface, but this problem has "
            f"a Y of {'x'.join(map(str, sizes))} and a {shape[0]}x{shape[1]} surface"
        )
    for name, value in geometry_of(given, M).items():
        if value != (getattr(site, name) or (M, 1)):
            raise InputError(f"{name} is {value}, but the site was calibrated with {getattr(site, name)}")
    axes = {key: x for key, x in stated_axes(arrays.get("axes"), MATRICES).items() if key != "H_bar"}
    return {**arrays, **site.arrays, "axes": axes | {"H_bar": "ML"}}
