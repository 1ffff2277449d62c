"""What the figures share."""

from matplotlib.figure import Figure

# Okabe and Ito's colours, which colour-blind readers can tell apart.
COLOURS = {"no_delensing": "#D55E00", "delensing": "#0072B2"}
CYCLE = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00")


def new_figure(width: float, height: float) -> Figure:
    """A figure, sized in inches, that needs no screen."""
    return Figure((width, height), layout="constrained")


def literal(text: str) -> str:
    """A user's text, which Matplotlib must not read as mathematics."""
    return text.replace("$", r"\$")
