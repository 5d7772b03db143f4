import pytest

from thetasweep.analysis import plot_dataset, plots


@pytest.fixture
def drawn(monkeypatch, tmp_path):
    """Builds a dataset's figures, by name, without the cost of rendering them."""

    def draw(dataset, **choices):
        figures = {}

        def keep(drawn, path):
            figures[path.name.removesuffix(".png")] = drawn.figure

        monkeypatch.setattr(plots, "_save", keep)
        plot_dataset(dataset, tmp_path, **choices)
        return figures

    return draw
