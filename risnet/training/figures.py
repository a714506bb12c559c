"""The figures of a training run."""

from typing import Any

from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from risnet.core.metrics import LABELS
from risnet.experiments import style

TRAINED = "trained"
UNTRAINED = "untrained, same depth"
CONVERGED = "Algorithm 1, converged"
ORACLE = "oracle, true H_RB"
BOUND = "replica bound"

# Errors in dB, by curve and channel.
Curves = dict[str, dict[str, float]]

_LOOKS: dict[str, dict[str, Any]] = {
    TRAINED: style.look("unfolded"),
    UNTRAINED: style.look("three_phase"),
    CONVERGED: style.look("algorithm1"),
    ORACLE: style.look("oracle"),
    BOUND: style.BOUND,
}


def against_layer(by_layer: dict[str, dict[str, list[float]]], final: Curves) -> Figure:
    """Each layer's error, with the references that have no layers as level lines."""
    figure, axes = style.panels(1, len(final[TRAINED]))
    for panel, channel in zip(axes, final[TRAINED], strict=True):
        layers = len(by_layer[TRAINED][channel])
        for name, errors in final.items():
            if name in by_layer:
                values = by_layer[name][channel]
                panel.plot(range(1, len(values) + 1), values, label=name, **_LOOKS[name])
            elif channel in errors:
                panel.plot((1, layers), [errors[channel]] * 2, label=name, **{**_LOOKS[name], "marker": ""})
        panel.set(xlabel="layer", ylabel=f"{LABELS[channel]} (dB)")
        panel.xaxis.set_major_locator(MaxNLocator(integer=True))
    style.legend_below(figure)
    return figure


def against_noise(by_noise: dict[float, Curves]) -> Figure:
    names = next(iter(by_noise.values()))
    figure, axes = style.panels(1, len(names[TRAINED]))
    for panel, channel in zip(axes, names[TRAINED], strict=True):
        for name in (name for name in names if channel in names[name]):
            panel.plot(
                list(by_noise),
                [found[name][channel] for found in by_noise.values()],
                label=name,
                **_LOOKS[name],
            )
        panel.set(xlabel="1 / noise variance (dB)", ylabel=f"{LABELS[channel]} (dB)")
    style.legend_below(figure)
    return figure


def steps(by_stage: dict[str, list[float]]) -> Figure:
    figure, (panel,) = style.panels(1, 1)
    for index, (stage, values) in enumerate(by_stage.items()):
        panel.plot(range(1, len(values) + 1), values, label=stage, **style.look(stage, index))
    panel.set(xlabel="layer", ylabel="damping step")
    panel.set_ylim(bottom=0)
    panel.xaxis.set_major_locator(MaxNLocator(integer=True))
    style.legend_below(figure)
    return figure
