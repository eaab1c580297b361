import numpy as np


def render(display):
    """Draw at a low resolution: mistakes in text and artists show only then."""
    display.figure_.set_dpi(30)
    display.figure_.canvas.draw()
    return display


def places(collection):
    return np.ma.filled(collection.get_offsets(), np.nan)


def colors(collection):
    return collection.get_facecolors()[:, :3]


def ticks(axis):
    return [text.get_text() for text in axis.get_ticklabels()]


def labels(ax):
    return ax.get_xlabel(), ax.get_ylabel()


def remark(display):
    return display.ax_.get_title("right")


def outline(band, x):
    """Return the lower and upper edge of a filled band at each x."""
    corners = band.get_paths()[0].vertices
    heights = [corners[corners[:, 0] == at, 1] for at in x]
    return np.array([[h.min(), h.max()] for h in heights]).T
