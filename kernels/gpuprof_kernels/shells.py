"""The vertical grid of radiative transfer, in fractions of the reflecting surface's pressure.

It is the same for every ground and cloud, whatever the retrieval levels. Single scattering is
summed over all its levels; multiple scattering is solved on a subset, the rungs.
"""

import numpy as np

SHELLS = 46
LEVELS = SHELLS + 1

# Levels are equally spaced in x = ln(fraction + a) + b fraction: even in ln p through the ozone
# layer, closer near the ground, and finite at zero pressure. The trapezoid rule in such a smooth
# coordinate converges exponentially; Gregory's weights mend its two ends.
_A, _B = 5e-5, 1.5
_x, _step = np.linspace(np.log(_A), np.log(1 + _A) + _B, LEVELS, retstep=True)
_fraction = np.ones(LEVELS)
for _ in range(40):
    _fraction = (_fraction + _A) * np.exp(
        (_x - np.log(_fraction + _A) - _B * _fraction) / (1 + _B * (_fraction + _A))
    ) - _A
_fraction[[0, -1]] = 0, 1
_ends = np.ones(LEVELS)
_ends[:3] = _ends[:-4:-1] = 3 / 8, 7 / 6, 23 / 24

FRACTION = _fraction.astype("f4")
QUADRATURE = (_ends * _step / (1 / (_fraction + _A) + _B)).astype("f4")
# The top level has no altitude; rays are traced from a height that puts the top shell's mass about right.
LN_FRACTION = np.log(np.append(_fraction[1] / 4, _fraction[1:])).astype("f4")

RUNG_LEVEL = np.array([0, 10, 14, 16, *range(18, 36, 2), *range(36, LEVELS)], "i4")
RUNGS = RUNG_LEVEL.size
RUNG_ABOVE_SHELL = (np.searchsorted(RUNG_LEVEL, np.arange(SHELLS), "right") - 1).astype("i4")
RUNG_FRACTION = FRACTION[RUNG_LEVEL]
RUNG_HEIGHT = RUNG_FRACTION**0.4  # a measure of how low a rung lies, for the correction table

# Slant paths: sun -> level -> satellite for each level, and sun -> rung for each rung. They are
# ordered by depth, so that those crossing a shell form one run. The vertical paths to the rungs follow.
_rank = np.argsort(np.argsort(np.append(np.arange(LEVELS), RUNG_LEVEL), kind="stable")).astype("i4")
LEVEL_PATH, RUNG_PATH = _rank[:LEVELS].copy(), _rank[LEVELS:].copy()
SLANT_PATHS = LEVELS + RUNGS
PATHS = SLANT_PATHS + RUNGS
