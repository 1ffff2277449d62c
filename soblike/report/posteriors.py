"""Figures of the posteriors."""

from collections.abc import Mapping

import matplotlib
from getdist import MCSamples
from matplotlib.figure import Figure

LABELS = {"no_delensing": "Without delensing", "delensing": "With delensing"}
COLOURS = {"no_delensing": "#D55E00", "delensing": "#0072B2"}


def triangle(chains: Mapping[str, MCSamples]) -> Figure:
    """GetDist's triangle plot of the sampled parameters."""
    matplotlib.use("Agg")
    from getdist import plots

    first = next(iter(chains.values()))
    names = sorted(first.getParamNames().getRunningNames(), key=lambda name: name != "r")
    plotter = plots.get_subplot_plotter(width_inch=11)
    plotter.triangle_plot(
        list(chains.values()),
        names,
        filled=True,
        legend_labels=[LABELS[case] for case in chains],
        contour_colors=[COLOURS[case] for case in chains],
    )
    return plotter.fig
