"""Pictures. matplotlib is imported only when one is drawn."""

from typing import TYPE_CHECKING, TypeAlias

if TYPE_CHECKING:  # matplotlib is imported only once something is drawn.
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Picture: TypeAlias = "Figure | Axes"
