"""Plots go where the user says, in the user's style."""

import matplotlib as mpl
import numpy as np
import pytest
from matplotlib.figure import Figure
from scans import scan_file

import tnlattice as tn
from tnlattice.batch.plotting import scan_plot
from tnlattice.report.plots import profile_plot

STYLE = {
    "axes.prop_cycle": mpl.cycler(color=["#112233", "#445566"]),
    "text.color": "#778899",
    "lines.linewidth": 3.5,
    "grid.linewidth": 3.5,
    "grid.color": "#778899",
    "lines.markersize": 11,
    "legend.fontsize": 17,
    "xtick.direction": "inout",
    "figure.dpi": 37,
}


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    folder = tmp_path_factory.mktemp("plane")
    text = 'model="A4"\nlevels=3\n[scan]\nright="2,1,1"\nsize=4\nxi_right=[1,0.8,0.9]\nmu=[1.2,1.3]'
    tn.run_scan(scan_file(folder, text), folder / "scan.nc")
    return folder / "scan.nc"


@pytest.fixture(params=["flow", "limits", "profile", "scan"])
def draw(request, flow, limits, path):
    """A plot, with the number of its panels."""
    return {
        "flow": (flow.plot, 1),
        "limits": (limits.plot, 2),
        "profile": (lambda ax: profile_plot("", np.ones((5, 2)), np.ones(5), 0.7, ax), 2),
        "scan": (lambda ax: scan_plot(tn.open_scan(path), against="xi_right", ax=ax), 2),
    }[request.param]


def test_the_style_is_the_users(draw):
    with mpl.rc_context(STYLE):
        figure = draw[0](ax=None)
        assert figure.axes[0].xaxis.get_major_ticks()[0].get_tickdir() == "inout"
    lines = [y for x in figure.axes for y in x.lines]
    assert {(x.get_linewidth(), x.get_markersize()) for x in lines} == {(3.5, 11)}
    assert {x.get_color() for x in lines} <= {"#112233", "#445566", "#778899"}
    assert {y.get_size() for x in figure.findobj(mpl.legend.Legend) for y in x.texts} <= {17}
    assert figure.dpi == 37


def test_the_axes_are_the_users(draw):
    plot, count = draw
    given = (figure := Figure()).subplots(count)
    assert plot(ax=given) is figure and all(x.lines for x in np.ravel(given))
    other, one = (figure := Figure()).subplots(2)
    assert plot(ax=one) is figure and not other.lines and not figure.get_suptitle()
    drawn = [x for x in figure.axes if x.lines]
    assert len(drawn) == count and all(x.get_position().y1 < 0.5 for x in drawn)
    with pytest.raises(tn.InputError, match="ax must be"):
        plot(ax=Figure().subplots(3))


def test_two_numeric_axes_make_a_heat_map(path):
    stored = tn.open_scan(path)
    for asked, level in (None, 1), (2, 2):
        ax, bar = scan_plot(stored, level=asked).axes
        expected = stored["scaled_gaps"].sel(level=level).squeeze().sortby("xi_right")
        np.testing.assert_array_equal(ax.collections[0].get_array(), expected.T)
        assert bar.get_ylabel().endswith(f"level {level}") and "xi" in ax.get_xlabel()
    np.testing.assert_allclose(ax.get_xlim(), np.array([0.75, 1.05]) * 5 / np.pi)


def test_the_command_takes_a_level(path, run):
    assert "scan.png" in run(f"plot {path} --level 2")
    assert "no level 3" in run(f"plot {path} --level 3", status=2)
