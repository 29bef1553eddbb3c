"""The paper's Figures 4, 6 and 7, with the other methods beside its own."""

import numpy as np
from matplotlib.figure import Figure

from tests.evaluation.experiments import CPC, HLL, K_MINS, THETA, THETA_WHOLE
from tests.evaluation.worlds import FORMAT_1

# Theta's two forms fall on the union sketch and the SCS, so they are marks without lines.
_STYLES = {
    K_MINS: {"color": "#999999", "linestyle": ":"},
    "union": {"color": "#E69F00"},
    THETA: {"color": "#8C5A00", "linestyle": "", "marker": "x"},
    "scs": {"color": "#56B4E9"},
    THETA_WHOLE: {"color": "#00456E", "linestyle": "", "marker": "+", "markersize": 8},
    FORMAT_1: {"color": "#000000", "linewidth": 0.8},
    "perkey": {"color": "#000000", "linewidth": 2, "marker": "o", "markersize": 4},
    HLL: {"color": "#CC79A7", "linestyle": "--"},
    CPC: {"color": "#009E73", "linestyle": "--"},
}
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7")


def improvement(outcome):
    """The paper's improvement factor."""
    return outcome.mean_error("union") / outcome.mean_error(FORMAT_1)


def growth(outcome, method=FORMAT_1):
    """The keys that a method reads, over the k of the union sketch."""
    return np.mean(outcome.samples[method]) / np.mean(outcome.samples["union"])


def draw(path, title, outcomes):
    """A panel of errors for each experiment, then sample sizes and improvement factors."""
    series = {}
    for (experiment, k), outcome in outcomes.items():
        series.setdefault(experiment.title, {})[k] = outcome
    figure = Figure(figsize=(10, 7.2), layout="constrained")
    figure.suptitle(title)
    upper, lower = figure.subfigures(2)
    panels = upper.subplots(1, len(series), sharey=True)
    for axes, (name, by_k) in zip(panels, series.items(), strict=True):
        for method, style in _STYLES.items():
            axes.plot(list(by_k), [o.mean_error(method) for o in by_k.values()], **style)
        axes.set(title=name, yscale="log")
        axes.yaxis.set_major_formatter(lambda y, _: f"{100 * y:g}%")
        _k_axis(axes, by_k)
    panels[0].set_ylabel("mean relative error")
    upper.legend(panels[0].lines, _STYLES, loc="outside lower center", ncols=5, fontsize=8.5)

    sizes, gains = lower.subplots(1, 2)
    for colour, (name, by_k) in zip(_COLOURS, series.items(), strict=False):
        ks, found = list(by_k), list(by_k.values())
        sizes.plot(ks, [growth(o) for o in found], color=colour, label=name)
        sizes.plot(ks, [growth(o, "scs") for o in found], "--", color=colour)
        gains.plot(ks, [improvement(o) for o in found], "o", color=colour)
        gains.plot(ks, [np.sqrt(growth(o)) for o in found], color=colour, linewidth=0.8)
    sizes.set(title="Keys used: format 1 (solid), scs (dashed)", ylabel="keys used / k")
    gains.set(title="Improvement (dots), √(keys used / k) (lines)", ylabel="union / format 1 error")
    for axes in (sizes, gains):
        _k_axis(axes, ks)
    lower.legend(loc="outside lower center", ncols=4, fontsize=8.5)
    figure.savefig(path, dpi=90, metadata={"Software": None})


def _k_axis(axes, ks):
    axes.set_xscale("log", base=2)
    axes.set_xticks(list(ks), [str(k) for k in ks])
    axes.set_xlabel("k")
    axes.grid(alpha=0.25)
    axes.spines[["top", "right"]].set_visible(False)
