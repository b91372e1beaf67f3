"""The figure that a picture gets, unless the user gives one."""

from typing import Any

from matplotlib import pyplot
from matplotlib.figure import Figure


class ShownOnce(Figure):
    """A notebook would show a returned figure twice: as the cell's value, and as pyplot's."""

    def _repr_mimebundle_(self, **_: Any) -> dict[str, Any]:
        if "inline" in pyplot.get_backend():
            pyplot.close(self)
        return {}


def new_figure(size: tuple[float, ...]) -> Figure:
    return pyplot.figure(figsize=size, layout="constrained", FigureClass=ShownOnce)
