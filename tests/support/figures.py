"""Reading figures."""

from matplotlib.text import Text


def words(figure):
    return " ".join(" ".join(text.get_text() for text in figure.findobj(Text)).split())


def panels(figure):
    """The axes of a figure, by title."""
    titles = (axes.get_title("left").replace("\n", ", ") for axes in figure.axes)
    return {title: axes for title, axes in zip(titles, figure.axes, strict=True) if title}


def colours(figure):
    """The values of each map, by title, with the horizontal axis first and NaN where grey."""
    meshes = {title: axes.collections[0] for title, axes in panels(figure).items()}
    return {title: mesh.get_array().filled(float("nan")).T for title, mesh in meshes.items()}
