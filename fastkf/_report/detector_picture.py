"""A detector as a picture: from the sides and the front, with its material and field."""

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.font_manager import findfont, get_font
from matplotlib.patches import Patch
from matplotlib.text import Text

from fastkf._detector.detector import Detector
from fastkf._detector.placement import outline
from fastkf._detector.stack import Slab
from fastkf._detector.surface_tables import surface_tables
from fastkf._report.budget import BudgetLine
from fastkf._simulate.particle_gun import boxes
from fastkf._simulate.trajectories import on_planes

MARGIN = 0.06  # of the detector's width; what has no edges runs through it
PIXELS = 400  # along each side of a front view
ARROWS = 13
LONGEST_NAME = 24  # characters in the legend
GAS = 0.01  # g/cm3; such slabs are not drawn
PLANE_COLOUR, FIELD_COLOUR = "#b2182b", "#fff0b3"
CORNERS = np.array([(-1, -1), (1, -1), (1, 1), (-1, 1)])


def _corners(detector: Detector, limits: np.ndarray) -> np.ndarray:
    """(planes, 4, x y and z). A plane without edges ends with the picture."""
    areas = np.array([outline(plane, aligned=True)[:6] for plane in detector.planes])
    x, y, cos, sin = areas[:, :4].T[..., None]
    a, b = (CORNERS * np.minimum(areas[:, None, 4:], 2 * np.abs(limits[:2]).max())).T.swapaxes(1, 2)
    dx, dy = a * cos - b * sin, a * sin + b * cos
    at = surface_tables(detector).surfaces[:, None]
    whole = np.isinf(areas[:, 4:]).all(axis=1)[:, None]
    sides = np.clip(boxes(detector), limits[:2, :1], limits[:2, 1:])
    dx, dy = (
        np.where(whole, sides[:, axis, (CORNERS[:, axis] + 1) // 2] - centre, offset)
        for axis, centre, offset in ((0, x, dx), (1, y, dy))
    )
    z = at["true_z"] + at["true_dz_dx"] * dx + at["true_dz_dy"] * dy
    return np.stack([x + dx, y + dy, z], axis=-1)


def _side_view(axes: Axes, detector: Detector, limits: np.ndarray, axis: int) -> list[Patch]:
    """Returns what the legend shows."""
    shapes: dict[str, list[np.ndarray]] = {}
    faces = detector._placement
    for item, low, high in zip(detector.stack, faces.low, faces.high, strict=True):
        if not isinstance(item, Slab) or item.material.density < GAS:
            continue
        half = item.size[axis] / 2 if item.size else np.inf
        sides = np.clip([item.centre[axis] - half, item.centre[axis] + half], *limits[axis])
        corners = np.where(CORNERS < 0, [low, sides[0]], [high, sides[1]])
        shapes.setdefault(str(item.material.name), []).append(corners)
    legend = []
    if detector.field_range and np.any(np.asarray(detector.field._table.values)):
        ends = np.clip(detector.field_range, *limits[2])
        axes.axvspan(*ends, color=FIELD_COLOUR, lw=0, zorder=0)
        legend.append(Patch(color=FIELD_COLOUR, label="field_range"))
    colours = ["#8c96a3", *colormaps["Set2"](range(7))]
    by_thickness = sorted(shapes, key=lambda name: -np.ptp(np.array(shapes[name])[..., 0], 1).sum())
    for i, name in enumerate(by_thickness):
        colour = colours[i % len(colours)]
        # An outline keeps a slab in sight that is thinner than a pixel.
        slabs = PolyCollection(shapes[name], color=colour, linewidths=0.15, snap=False)
        axes.add_collection(slabs)
        legend.append(Patch(color=colour, label=name))
    width = float(np.clip(40 / len(np.unique(detector.plane_z)), 0.3, 1.2))
    planes = _corners(detector, limits)[..., [2, axis]]
    frames = PolyCollection(list(planes), color=PLANE_COLOUR, linewidths=width, snap=False)
    frames.set_facecolor("none")
    axes.add_collection(frames)
    axes.set(ylabel=f"${'xy'[axis]}$ (mm)", xlim=limits[2], ylim=limits[axis])
    return [Patch(color=PLANE_COLOUR, label="planes"), *legend]


def _profiles(material: Axes, field: Axes, line: BudgetLine) -> None:
    place = f"at $x$ = {line.x:.6g}, $y$ = {line.y:.6g}"
    total = np.append(0, np.cumsum(line.radiation_lengths))
    material.plot(line.edges, np.maximum(total, 1e-12), color="0.2")
    material.set(ylabel="radiation lengths")
    # A wall would hide the tracker in front of it.
    if total[-1] > 1 and 1e-3 < total[len(total) // 2] * 1e3 / total[-1] < 30:
        material.set(yscale="log", ylim=(total[len(total) // 2] / 20, 2 * total[-1]))
    material.set_title(f"Material so far, {place}", loc="left", fontsize=10)
    for axis, values in zip("xyz", line.field.T, strict=True):
        label = f"$B_{axis}$"
        field.stairs(values * line.acts, line.edges, baseline=None, label=label, lw=1)
    field.set(xlabel="$z$ (mm)", ylabel="T")
    field.set_title(f"The field that acts, {place}", loc="left", fontsize=10)
    field.legend(loc="lower right", bbox_to_anchor=(1, 0.96), ncols=3, frameon=False)


def _pixels(limits: np.ndarray) -> tuple[np.ndarray, ...]:
    return np.meshgrid(*(np.linspace(low, high, PIXELS) for low, high in limits[:2]))


def _active_planes(axes: Axes, detector: Detector, limits: np.ndarray) -> None:
    x, y = (grid.ravel() for grid in _pixels(limits))
    areas, counts = np.unique(surface_tables(detector).areas, return_counts=True)
    active = np.zeros(len(x))
    for k, count in enumerate(counts):
        active += count * on_planes(areas, np.full(len(x), k), x, y)
    for values, bounds in (x, detector.x_range), (y, detector.y_range):
        active *= (values >= bounds[0]) & (values <= bounds[1]) if bounds else 1
    colours = ListedColormap(colormaps["Reds"](np.linspace(0.15, 0.85, 256)))
    image = np.ma.masked_equal(active.reshape(PIXELS, PIXELS), 0)
    _front_view(axes, image, limits, colours, "active planes")
    axes.set_title("Planes that a line along $z$ hits", fontsize=10)


def _front_field(axes: Axes, detector: Detector, limits: np.ndarray, line: BudgetLine) -> None:
    strongest = np.argmax(np.linalg.norm(line.field, axis=1) * line.acts)
    z = line.edges[strongest : strongest + 2].mean()
    x, y = _pixels(limits)
    values = detector.field.at(x, y, z)[0]
    _front_view(axes, np.linalg.norm(values, axis=-1), limits, "Blues", "$|B|$ (T)")
    some = (slice(PIXELS // ARROWS // 2, None, PIXELS // ARROWS),) * 2
    if values[some][..., :2].any():
        arrows = x[some], y[some], values[some][..., 0], values[some][..., 1]
        scale = 1.2 * ARROWS * np.hypot(*arrows[2:]).max()
        axes.quiver(*arrows, pivot="middle", color="#e08214", minlength=0, scale=scale, width=0.007)
    title = f"The field as given, at $z$ = {z:.0f}" if values.any() else "No field"
    axes.set_title(title, fontsize=10)


def _front_view(
    axes: Axes, image: np.ndarray, limits: np.ndarray, colours: str | ListedColormap, label: str
) -> None:
    left, right, bottom, top = limits[:2].ravel()
    drawn = axes.imshow(
        image,
        colours,
        aspect="equal" if 0.5 < (right - left) / (top - bottom) < 2 else "auto",
        vmin=0,
        vmax=np.ma.filled(image, 0).max() or 1,
        origin="lower",
        extent=(left, right, bottom, top),
    )
    axes.figure.colorbar(drawn, ax=axes, label=label)
    axes.set(xlabel="$x$ (mm)", ylabel="$y$ (mm)")
    axes.locator_params(nbins=5)


def _set_plain(text: Text, name: str) -> None:
    """Show a user's name as it is: never as a formula, and with codes for what the font lacks."""
    known = get_font(findfont(text.get_fontproperties())).get_charmap()
    shown = "".join(c if ord(c) in known and c.isprintable() else ascii(c)[1:-1] for c in name)
    shown = shown if len(shown) <= LONGEST_NAME else shown[: LONGEST_NAME - 3] + "..."
    text.set(text=shown, parse_math=False, usetex=False)


def detector_figure(detector: Detector, extent: np.ndarray, line: BudgetLine) -> Figure:
    limits = extent + MARGIN * np.diff(extent) * [-1, 1] * [[1], [1], [0.3]]
    figure = Figure((12.5, 8.5), layout="constrained")
    left, right = figure.subfigures(1, 2, squeeze=False, width_ratios=(1.8, 1))[0]
    *sides, material, field = left.subplots(4, sharex=True, height_ratios=(3, 3, 2, 2))
    for axis, axes in enumerate(sides):
        legend = _side_view(axes, detector, limits, axis)
    box = left.legend(
        legend, ["-"] * len(legend), loc="outside upper center", ncols=6, frameon=False
    )
    for text, patch in zip(box.get_texts(), legend, strict=True):
        _set_plain(text, str(patch.get_label()))
    _profiles(material, field, line)
    planes, front = right.subplots(2)
    _active_planes(planes, detector, limits)
    _front_field(front, detector, limits, line)
    return figure
