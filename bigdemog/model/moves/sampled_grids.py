"""Any smooth density as a mixture of narrow normals on a coarse grid, where a check shows that to be exact enough.

The weights are the density's values at the nodes, sharpened by the filter that undoes the normals' blur. That holds
only for slow waves, so the filter drops the quick ones. What it drops, and any weight below zero, is the error, and
it is measured for every column. A density with a corner or an edge fails, and keeps its band.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache

import numpy as np
from scipy import fft, special

from bigdemog import memory
from bigdemog.arrays import Array
from bigdemog.model.mesh import Mesh
from bigdemog.model.moves import bands
from bigdemog.model.moves.bands import REACH, Bell, Columns, Extent, Shape
from bigdemog.model.moves.coarse_grids import SPACING, CoarseGrid, ends_of
from bigdemog.operators.columns import starts_of

# The spacings that are tried, as shares of the least spread.
_SPACINGS = (0.22, 0.16, 0.12, 0.095, 0.07, 0.05)
# The filter falls to a half at this share of the quickest wave that the grid holds, over this width.
_CUT, _WIDTH = 0.58, 0.06
# It reaches this many nodes each way, and leaves this much rounding noise beside a column's peak.
_TAPS, _NOISE = 68, 3e-14
#: The largest error that is accepted, as a share of a column's mass on the mesh.
ACCEPTED = 1e-12
_PROBES, _CHUNK = 12, 100_000


@cache
def _filters(length: int) -> tuple[Array, Array]:
    """For each wave: its gain in the weights, and the share of it that is dropped."""
    wave = 2 * fft.rfftfreq(length)
    blur = np.exp(-0.5 * (np.pi * wave / SPACING) ** 2)
    return special.erfc((wave - _CUT) / _WIDTH) / 2 / blur, special.erfc((_CUT - wave) / _WIDTH) / 2


class _SampledGrid(CoarseGrid):
    # The density's own band is cut where its tails hold 1e-12.
    error = ACCEPTED + 2e-12

    def _window(self, arguments: Sequence[Array]) -> tuple[Array, Array]:
        shape = self.shape
        low, high = shape.window(shape.centre_and_spread(*arguments)[0], *arguments)
        return np.nan_to_num(low), np.nan_to_num(high)

    def _weights(self, arguments: Sequence[Array], band: Extent) -> Columns:
        (first, counts), shape, spacing = band, self.shape, self.nodes.widths[0]
        starts, masses = starts_of(counts), np.append(self._reaching[1], np.zeros(counts.max()))
        memory.require(
            bands.BYTES_PER_ENTRY * float(starts[-1]), f"a band of {starts[-1]:,} entries", "Use fewer cells."
        )
        data, step = np.empty(starts[-1]), max(1, _CHUNK // int(counts.max()))
        for start in range(0, len(first), step):
            part = slice(start, start + step)
            own, width = [each[part, None] for each in arguments], int(counts[part].max())
            length = fft.next_fast_len(width + 2 * _TAPS, real=True)
            x = self.nodes.values[0] + spacing * (first[part, None] + np.arange(-_TAPS, length - _TAPS))
            samples = np.exp(shape.log_density(x, *own) + (shape.log_constant(*own) + np.log(spacing)))
            waves = fft.rfft(samples)
            weights, dropped = (fft.irfft(waves * each, length)[:, _TAPS : _TAPS + width] for each in _filters(length))
            is_noise = weights < _NOISE * samples.max(axis=1, keepdims=True)
            errors, inside = np.abs(dropped) + np.abs(weights) * is_noise, np.arange(width) < counts[part, None]
            weights[is_noise] = 0
            on_mesh = masses[first[part, None] + np.arange(width)] * inside
            shares = np.einsum("ij,ij->i", errors, on_mesh) / np.einsum("ij,ij->i", weights, on_mesh)
            self.is_exact &= bool(shares.max() <= ACCEPTED)
            data[starts[start] : starts[min(start + step, len(first))]] = weights[inside]
        return Columns(data, starts, np.zeros(len(first)), np.empty(0))


def for_smooth(shape: Shape, mesh: Mesh, arguments: Sequence[Array]) -> CoarseGrid | None:
    """The widest grid that serves a few columns, the narrowest among them; or None if none would save work."""
    if mesh.size < 4 * _TAPS:
        return None
    centre, spread = shape.centre_and_spread(*arguments)
    if not spread.min() > 0:
        return None
    lows, highs = (np.nan_to_num(each) for each in shape.window(centre, *arguments))
    ends, cells = ends_of(mesh), bands.band_of(shape, mesh, arguments)[1].mean()
    probes = [spread.argmin(), centre.argmin(), centre.argmax(), *np.linspace(0, len(spread) - 1, _PROBES).astype(int)]
    for share in _SPACINGS:
        spacing = share * float(spread.min())
        low, high = (
            max(lows.min(), ends[0] - REACH * spacing / SPACING),
            min(highs.max(), ends[1] + REACH * spacing / SPACING),
        )
        nodes = (np.minimum(highs, high) - np.maximum(lows, low)).mean() / spacing
        if not (low < high and cells >= 2 * (nodes + _TAPS)):
            break
        trial, some = (
            _SampledGrid(shape, Bell(), mesh, low, high, spacing / SPACING),
            [each[probes] for each in arguments],
        )
        trial.entries(mesh, some, trial.band(mesh, some))
        if trial.is_exact:
            return trial
    return None
