"""One look for every plot: each estimator keeps its colour and marker."""

from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from risnet.config.compose import Config
from risnet.io.atomic import atomic_write

# Okabe and Ito's palette, which survives colour blindness; the markers survive printing in grey.
_LOOKS = {
    "algorithm1": ("#0072B2", "o"),
    "unfolded": ("#D55E00", "s"),
    "structured": ("#009E73", "D"),
    "joint": ("#B2182B", "h"),
    "general": ("#EE7733", "X"),
    "tracker": ("#2166AC", "o"),
    "somp": ("#7B3294", "P"),
    "polar_omp": ("#4D9221", "^"),
    "cnn": ("#332288", "s"),
    "lmmse": ("#008B8B", "p"),
    "least_squares": ("#A6A600", "*"),
    "wideband_omp": ("#B2182B", "X"),
    "wideband_ls": ("#4D9221", "d"),
    "true_channels": ("#000000", "_"),
    "random_phases": ("#777777", "."),
    "oracle": ("#555555", "x"),
    "structured_oracle": ("#000000", "+"),
    "concatenated_lr": ("#E69F00", "^"),
    "on_off": ("#CC79A7", "v"),
    "three_phase": ("#56B4E9", "<"),
    "parafac": ("#8C6D31", ">"),
}
_SPARE = (("#332288", "X"), ("#117733", "d"), ("#882255", "H"), ("#999999", "8"))
BOUND = {"color": "black", "linestyle": "--", "linewidth": 1.2}


def look(name: str, index: int = 0) -> dict[str, Any]:
    """Line properties of a known estimator, or else of the `index`-th unknown one."""
    colour, marker = _LOOKS.get(name, _SPARE[index % len(_SPARE)])
    helped = "oracle" in name or name in ("true_channels", "random_phases")
    return {"color": colour, "marker": marker, "markersize": 4, "linestyle": ":" if helped else "-"}


def title(config: Config) -> str:
    """A sweep's name, and how many draws stand behind each point."""
    draws = config["draws"]
    return f"{config['name']}: {draws} draw{'s' * (draws > 1)} a point"


def panels(rows: int, columns: int) -> tuple[Figure, list[Axes]]:
    """A figure of gridded panels, row by row, that needs no display."""
    figure = Figure(figsize=(4.2 * max(columns, 1.4), 3.2 * rows + 0.6), layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False).ravel())
    for panel in axes:
        panel.grid(alpha=0.3)
    return figure, axes


def legend_below(figure: Figure) -> None:
    """One legend for all panels, clear of the data."""
    entries = {
        label: handle
        for panel in figure.axes
        for handle, label in zip(*panel.get_legend_handles_labels(), strict=True)
    }
    columns = max(2, int(figure.get_figwidth() // 2.8))
    if entries:
        figure.legend(
            entries.values(), entries.keys(), loc="outside lower center", ncols=columns, frameon=False
        )


def save(figure: Figure, path: Path) -> None:
    with atomic_write(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=130)
