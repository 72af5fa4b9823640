"""The fine wavelength grid, and the few points of it (nodes) at which radiative transfer is solved.

Both depend on the settings alone, never on the pixels, so that no pixel's result depends on another's.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, lru_cache
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from gpuprof.core.memo import remembered
from gpuprof.core.settings import Data, Settings
from gpuprof.physics import raman, rayleigh
from gpuprof.reference import spectra
from gpuprof_kernels.constants import MOLECULES_PER_DU
from gpuprof_kernels.profile import layout

RANGE_NM = 258.0, 389.0
_SOURCE_STEP_NM = 0.005
SOURCE_NM = np.arange(RANGE_NM[0] - 1, RANGE_NM[1] + 1, _SOURCE_STEP_NM)  # resolves the reference spectra
# ln(radiance) is nearly linear in a small cross section and in the logarithm of a large one. The turn comes at unit
# optical depth along the light's path. Nodes are placed for a long path, and interpolated for a short one, since the
# light that matters where the cross section is large has crossed only the top of the ozone.
_TURN_PER_DU, _LATE_TURN_PER_DU = 1 / 1200, 1 / 350
# How far ln(radiance) bends along each of `coordinates`, relative to the first.
METRIC = np.array([1.0, 0.7, 0.7, 0.03])
_ALONG_METRIC = np.array([1.0, 0.1, 0.1, 0.003])  # a point's place between two nodes goes mostly by its cross section
# Where light first reaches the troposphere the Jacobians bend sharply, and they are interpolated only linearly.
_GROUND_APPEARS_NM, _CLOSER = (291.0, 315.0), 0.5
_ROUGH_SPACING = 0.75, 1.5  # the first iteration doubles the spacing, within these; coarser, and pixels need another
_ANCHORS_NM = 268.5, 310.5, 331.5  # nodes just beyond the reach of the usual windows' slits, so that none is wasted
MAX_SHIFT_NM = 0.12  # by which each of the two shifts moves the slit; what lies beyond acts to first order
_SO2_PERIOD_NM = 2.2  # between its bands
# How far a point may lie off the line between its nodes, over the spacing squared. The error of a detour grows with
# its square, and that along the line with the fourth power of the spacing.
_MAX_DETOUR = 0.6


@dataclass(frozen=True, eq=False)
class Sampling:
    step_nm: float
    wavelength_nm: NDArray
    sun: NDArray
    ozone: NDArray  # (3, point) per DU, weighted by the sun
    nodes: NDArray  # indices of points
    fine: NDArray  # the kernels' table, less the normalisation of the sun


def optics(wavelength_nm: NDArray, ozone: NDArray, centre_nm: NDArray | float = 0.0) -> NDArray:
    """The kernels' description of nodes whose ozone coefficients are `ozone` (3, node)."""
    table = np.zeros((wavelength_nm.size, layout.OPTICS_SIZE))
    air = rayleigh.cross_section_cm2(wavelength_nm)
    table[:, : layout.AIR] = ozone.T
    table[:, layout.OZONE_0] = np.maximum(ozone[0], 1e-9)  # the kernels divide by it
    table[:, layout.AIR] = MOLECULES_PER_DU * air
    table[:, layout.ANISOTROPY] = rayleigh.anisotropy(wavelength_nm)
    table[:, layout.FROM_CENTRE_NM] = wavelength_nm - centre_nm
    table[:, layout.AIR_PER_NM] = np.log(rayleigh.cross_section_cm2(wavelength_nm + 0.01) / air) / 0.01
    table[:, layout.RAMAN_SHARE] = raman.lines(wavelength_nm)[1].sum(axis=0)
    return table


def coordinates(wavelength_nm: NDArray, ozone: NDArray, turn_per_du: float = _TURN_PER_DU) -> NDArray:
    """Four numbers (point, 4) that fix every optical depth, chosen so that ln(radiance) is smooth in them."""
    scale = ozone[0] + turn_per_du
    return np.column_stack([np.log(scale), ozone[1] / scale, ozone[2] / scale, wavelength_nm])


def from_coordinates(points: NDArray) -> tuple[NDArray, NDArray]:
    """The inverse of `coordinates`."""
    scale = np.exp(points[:, 0])
    return points[:, 3], np.array([scale - _TURN_PER_DU, scale * points[:, 1], scale * points[:, 2]])


def _fine_nm(step_nm: float) -> NDArray:
    return np.arange(RANGE_NM[0], RANGE_NM[1] + step_nm / 2, step_nm)


def deposit(values: NDArray, step_nm: float) -> NDArray:
    """Gather rows of `values`, sampled at SOURCE_NM, on a grid over RANGE_NM with cubic interpolation's weights.

    A sum over the grid then equals the integral against any function that a cubic follows, the slit
    included, so the sun's lines count in full although the grid does not resolve them.
    """
    position, count = (SOURCE_NM - RANGE_NM[0]) / step_nm + 4, _fine_nm(step_nm).size
    inside = (position >= 1) & (position < count + 6)
    cell, t = np.divmod(position[inside], 1)
    values = values[:, inside] * _SOURCE_STEP_NM / step_nm
    weights = -t * (t - 1) * (t - 2) / 6, (t * t - 1) * (t - 2) / 2, -t * (t + 1) * (t - 2) / 2, t * (t * t - 1) / 6
    gathered = [
        [np.bincount(cell.astype(int) + k - 1, w * row, count + 8) for k, w in enumerate(weights)] for row in values
    ]
    return np.sum(gathered, axis=1)[:, 4:-4]


def _project(points: NDArray, left: NDArray, right: NDArray, metric: NDArray) -> tuple[NDArray, NDArray]:
    """How far along the line from `left` to `right` each point lies (0 to 1), and what is left over."""
    line = (right - left) * metric
    along = np.clip(np.sum((points - left) * metric * line, axis=-1) / np.sum(line * line, axis=-1), 0, 1)
    return along, points - left - along[:, None] * (right - left)


def _march(points: NDArray, node_spacing: float) -> list[int]:
    """From the first point to the last, each time to the farthest that keeps the stretch short and straight."""
    nodes = [0]
    while (start := nodes[-1]) < len(points) - 1:
        ahead = points[start:]
        closer = _CLOSER if _GROUND_APPEARS_NM[0] < ahead[0, 3] < _GROUND_APPEARS_NM[1] else 1
        too_far = np.linalg.norm((ahead - ahead[0]) * METRIC, axis=1) > closer * node_spacing
        end = max(int(np.argmax(too_far)) - 1, 1) if too_far.any() else len(ahead) - 1
        while (
            end > 1
            and np.linalg.norm(_project(ahead[:end], ahead[0], ahead[end], METRIC)[1] * METRIC, axis=1).max()
            > _MAX_DETOUR * closer * node_spacing**2
        ):
            end -= 1
        nodes.append(start + end)
    return nodes


@remembered
def _choose_nodes(points: NDArray, node_spacing: float) -> NDArray:
    """Between two anchors, they are drawn together until no short stretch is left over."""
    anchors = np.unique([0, *np.searchsorted(points[:, 3], _ANCHORS_NM), len(points) - 1])
    nodes = [0]
    for first, last in pairwise(anchors):
        best = _march(points[first : last + 1], node_spacing)
        for share in np.linspace(0.98, 0.5, 25):
            if len(closer := _march(points[first : last + 1], share * node_spacing)) > len(best):
                break
            best = closer
        nodes += [first + node for node in best[1:]]
    return np.array(nodes)


def _refinement(points: NDArray, nodes: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    """Each point's place between its nodes, the weights (point, 10) of their values and derivatives, and the
    weights (2, point) of their derivatives by the layers' optical depths.

    The first weights make a cubic Hermite curve along the line between the nodes, and a first-order step off it. The
    second make a straight line of those derivatives times the cross section, which bend less than half as much.
    """
    stretch = np.minimum(np.searchsorted(nodes, np.arange(len(points)), "right") - 1, nodes.size - 2)
    left, right = points[nodes[stretch]], points[nodes[stretch + 1]]
    along, detour = _project(points, left, right, _ALONG_METRIC)
    weights, by_depth = [], []
    for node, other, t in (left, right, along[:, None]), (right, left, 1 - along[:, None]):
        move = t * (1 - t) ** 2 * (other - node) + (1 - t) * detour
        scale = np.exp(node[:, :1])  # from `coordinates` back to the coefficients, by which the kernels differentiate
        ozone = scale * np.column_stack([move[:, 0], move[:, 1:3] + node[:, 1:3] * move[:, :1]])
        weights += [(1 + 2 * t) * (1 - t) ** 2, ozone, move[:, 3:]]
        by_depth.append((1 - t[:, 0]) * np.exp(node[:, 0] - points[:, 0] + detour[:, 0]))
    return along, np.hstack(weights), np.array(by_depth)


def _bands(sigma: NDArray, step_nm: float) -> NDArray:
    """What is left of a cross section when its continuum is taken away."""
    weights = np.hanning(2 * round(_SO2_PERIOD_NM / step_nm) + 1)
    return sigma - np.convolve(np.pad(sigma, weights.size // 2, "edge"), weights / weights.sum(), "valid")


def _beside(light: NDArray, wavelength_nm: NDArray, step_nm: float) -> NDArray:
    """How the sun, sampled at SOURCE_NM, changes beside each point: coefficients of 1 nm, 1 nm squared and so on.

    What the grid cannot resolve is filtered out first, or it would pass for change.
    """
    side, taps = layout.SUN_TERMS // 2, np.linspace(-6, 6, 2 * round(6 * step_nm / _SOURCE_STEP_NM) + 1)
    low_pass = np.sinc(taps) * np.sinc(taps / 6)
    resolved = np.convolve(light, low_pass / low_pass.sum(), "same")
    offsets = MAX_SHIFT_NM * np.sin(np.pi / 2 * np.arange(-side, side + 1) / side)
    around = np.interp(wavelength_nm[:, None] + offsets, SOURCE_NM, resolved)
    return around @ np.linalg.inv(np.vander(offsets, increasing=True))[1:].T


def for_settings(settings: Settings, rough: bool = False) -> Sampling:
    forward, data = settings.forward, settings.data
    spacing = forward.node_spacing
    if rough:
        spacing = max(spacing, float(np.clip(2 * spacing, *_ROUGH_SPACING)))
    return _sample(forward.fine_step_nm, spacing, data)


@cache
def _spectra(step_nm: float, data: Data) -> tuple[NDArray, NDArray, NDArray]:
    """The sun, the ozone's coefficients, and the kernels' table but for what depends on the nodes."""
    solar, so2_source = spectra.solar_spectrum(data.solar_spectrum), spectra.so2_cross_section(data.so2_cross_section)
    ozone_source = spectra.ozone_cross_section(data.ozone_cross_section, data.cold_ozone_tail)
    wavelength, light = _fine_nm(step_nm), np.interp(SOURCE_NM, solar.wavelength_nm, solar.irradiance)
    gathered = deposit(
        np.vstack([light, light * ozone_source.at(SOURCE_NM), light * so2_source.at(SOURCE_NM)[0]]), step_nm
    )
    sun, ozone, so2 = gathered[0], gathered[1:4] / gathered[0], gathered[4] / gathered[0]

    fine = np.zeros((wavelength.size, layout.FINE_SIZE))
    fine[:, layout.FINE_NM] = wavelength - layout.ORIGIN_NM
    fine[:, layout.FINE_SO2], fine[:, layout.FINE_SO2_BANDS] = so2, _bands(so2, step_nm)
    fine[:, layout.FINE_RING : layout.FINE_WEIGHTS] = raman.filling_moments(wavelength, sun, ozone[0]).T
    fine[:, layout.FINE_SUN :] = np.column_stack([sun, _beside(light, wavelength, step_nm)])
    return sun, ozone, fine


@cache
def _sample(step_nm: float, node_spacing: float, data: Data) -> Sampling:
    wavelength, (sun, ozone, fine) = _fine_nm(step_nm), _spectra(step_nm, data)
    nodes = _choose_nodes(coordinates(wavelength, ozone), node_spacing) if node_spacing else np.arange(wavelength.size)
    along, weights, by_depth = _refinement(coordinates(wavelength, ozone, _LATE_TURN_PER_DU), nodes)
    fine = fine.copy()
    fine[:, layout.FINE_OZONE : layout.FINE_OZONE_RIGHT] = (ozone * by_depth.sum(axis=0)).T
    fine[:, layout.FINE_OZONE_RIGHT], fine[:, layout.FINE_POSITION] = ozone[0] * by_depth[1], along
    fine[:, layout.FINE_WEIGHTS : layout.FINE_SUN] = weights
    return Sampling(step_nm, wavelength, sun, ozone, nodes, fine)


def window_tables(
    grid: Sampling, windows_nm: Sequence[tuple[float, float]], needed_nm: Sequence[tuple[float, float]], slots: int
) -> dict[str, NDArray]:
    """The kernels' tables for the parts of `grid` that cover `needed_nm`.

    Each window has nodes of its own, since it has an albedo of its own.
    """
    spans = np.searchsorted(grid.wavelength_nm[grid.nodes], np.add(needed_nm, [-grid.step_nm, grid.step_nm]))
    return dict(_window_tables(grid, tuple(map(tuple, windows_nm)), tuple(map(tuple, spans.tolist())), slots))


@lru_cache(maxsize=16)
def _window_tables(grid: Sampling, windows_nm: tuple, node_spans: tuple, slots: int) -> dict[str, NDArray]:
    fine, fine_node, node_point, node_slots, described, bounds = [], [], [], [], [], []
    point_count = node_count = 0
    for window, ((low, high), (first, last)) in enumerate(zip(windows_nm, node_spans)):
        nodes = grid.nodes[max(first - 1, 0) : last + 1]
        rows = grid.fine[nodes[0] : nodes[-1]].copy()
        nearby = (grid.wavelength_nm > low - grid.step_nm) & (grid.wavelength_nm < high + grid.step_nm)
        rows[:, layout.FINE_SUN :] /= grid.sun[nearby].mean()  # so that an offset in radiance is in sr-1
        fine.append(rows)
        fine_node.append(node_count + np.repeat(np.arange(nodes.size - 1), np.diff(nodes)))
        node_point.append(point_count + nodes - nodes[0])
        node_slots.append(np.full(nodes.size, layout.FIRST_SLOT + window * slots))
        described.append(optics(grid.wavelength_nm[nodes], grid.ozone[:, nodes], (low + high) / 2))
        bounds.append((point_count, point_count + len(rows)))
        point_count, node_count = point_count + len(rows), node_count + nodes.size
    return {
        "fine": np.concatenate(fine),
        "fine_node": np.concatenate(fine_node),
        "node_point": np.concatenate(node_point),
        "node_slots": whole_blocks(np.concatenate(node_slots)),
        "optics": whole_blocks(np.concatenate(described)),
        "window_centres": np.mean(windows_nm, axis=1) - layout.ORIGIN_NM,
        "fine_bounds": np.array(bounds),
    }


def whole_blocks(per_node: NDArray) -> NDArray:
    """Repeat the last node until the nodes fill whole blocks."""
    return np.concatenate([per_node, np.repeat(per_node[-1:], -len(per_node) % layout.NODE_BLOCK, axis=0)])
