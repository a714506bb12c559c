"""Files as other programs write them, with each array's axes as they are given."""

import h5py
import numpy as np
import scipy.io
import torch


def save_v73(path, arrays):
    """As MATLAB does: a 512-byte header, reversed axes, compound complex numbers, structs as groups."""

    def fill(group, arrays):
        for key, value in arrays.items():
            if isinstance(value, dict):
                fill(group.create_group(key), value)
                continue
            value = np.atleast_2d(value).T
            if np.iscomplexobj(value):
                value = np.rec.fromarrays([value.real, value.imag], names="real,imag")
            group.create_dataset(key, data=value, compression="gzip").attrs["MATLAB_class"] = np.bytes_(
                "double"
            )

    with h5py.File(path, "w", userblock_size=512) as file:
        fill(file, arrays)
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def save_h5py(path, arrays, change=np.asarray):
    with h5py.File(path, "w") as file:
        for key, x in arrays.items():
            for name, value in x.items() if isinstance(x, dict) else [("", x)]:
                file[f"{key}/{name}".rstrip("/")] = value if isinstance(value, str) else change(value)


def save_octave(path, arrays):
    def fill(group, arrays):
        for key, x in arrays.items():
            node = group.create_group(key)
            node["type"] = np.bytes_({dict: "scalar struct", str: "sq_string"}.get(type(x), "complex matrix"))
            if isinstance(x, dict):
                fill(node.create_group("value"), x)
            elif isinstance(x, str):
                node["value"] = np.frombuffer(x.encode(), np.int8)[:, None]
            else:
                x = np.atleast_2d(x).T
                node["value"] = np.rec.fromarrays([x.real, x.imag], names="real,imag")

    with h5py.File(path, "w") as file:
        fill(file, arrays)


def save_torch(path, arrays):
    def tensors(x):
        if isinstance(x, dict):
            return {key: tensors(value) for key, value in x.items()}
        return torch.from_numpy(x.conj()).conj() if isinstance(x, np.ndarray) else x

    torch.save(tensors(arrays), path)


CONTAINERS = {
    "p.npz": lambda path, arrays: np.savez(path, **arrays),
    "v7.mat": lambda path, arrays: scipy.io.savemat(path, arrays, do_compression=True),
    "v73.mat": save_v73,
    "octave.mat": save_octave,
    "p.h5": save_h5py,
    "p.pt": save_torch,
}
