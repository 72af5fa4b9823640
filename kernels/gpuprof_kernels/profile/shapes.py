"""The extents of the profile stages' arrays, without the pixel axis. A name stands for one that varies by job."""

from gpuprof_kernels import shells
from gpuprof_kernels.constants import LAYERS
from gpuprof_kernels.primitives import Extents
from gpuprof_kernels.profile import intake, layout
from gpuprof_kernels.profile.layout import SURFACES
from gpuprof_kernels.stages import correction
from gpuprof_kernels.stages.two_stream import SUMS

EXTENTS: dict[str, Extents] = {
    # Tables
    "table": (correction.TERMS, "angle_pair", correction.QUANTITIES),
    "feature_sums": (correction.FEATURES, 2),
    "feature_scales": (correction.FEATURES, 2),
    "optics": ("node", layout.OPTICS_SIZE),
    "band_optics": (layout.BANDS, layout.OPTICS_SIZE),
    "fine": ("point", layout.FINE_SIZE),
    "samples": ("seen", intake.SAMPLE_SIZE),
    "sun_table": ("sun", intake.SUN_SIZE),
    "unknowns": ("unknown", layout.UNKNOWN_SIZE),
    "rules": ("window", intake.RULE_SIZE),
    "usual_ozone": ("usual", 3),
    # What is measured and given
    "sources": ("source", 3),
    **dict.fromkeys(("seen_nm", "ratio", "ratio_error"), ("seen",)),
    **dict.fromkeys(("given_ozone", "given_error", "apriori", "apriori_error"), (LAYERS,)),
    "given_levels": (LAYERS + 1,),
    "place": (intake.PLACE_SIZE,),
    "census": ("window", 2),
    "faults": (intake.FAULTS,),
    "reflectivity_radiance": (2,),
    "aerosol_radiance": (2,),
    # The atmosphere
    "met": (2, "met_level"),
    "scene": (layout.SCENE_SIZE,),
    "levels": (LAYERS + 1,),
    "layers": (4, LAYERS),
    "shell_temperature": (SURFACES, shells.SHELLS),
    "amounts": (SURFACES, shells.SHELLS, layout.AMOUNTS),
    "air_mass": (SURFACES, shells.SHELLS, shells.SLANT_PATHS),
    "scatterers": (SURFACES, shells.LEVELS),
    "intervals": (SURFACES, shells.LEVELS),
    "by_knot": (SURFACES, shells.LEVELS, LAYERS),
    "sensed": (SURFACES, LAYERS, 2),
    "paths": (SURFACES, shells.PATHS, layout.AMOUNTS),
    "plume": (2, LAYERS),
    "coefficients": (correction.TERMS, 3),
    # The spectrum
    "node_correction": ("node",),
    "nodes": ("node", layout.NODE_SIZE),
    "sweep_sums": ("node", SUMS),
    "spectrum": ("point", 4),
    "slit": ("window", 3),
    **dict.fromkeys(("wavelength", "measured", "weight"), ("channel",)),
    **dict.fromkeys(("used_weight", "misfit", "excess", "kept", "ring", "common_mode", "residual"), ("channel",)),
    "jacobian": ("channel", "column"),
    # The solve
    "normal": ("window", "column", "column"),
    "precision": (LAYERS, LAYERS),
    "matrix": ("equation", "unknown"),
    "covariance": ("unknown", "unknown"),
    "progress": (layout.PROGRESS_SIZE,),
    "prior": ("element",),
    "state": ("element",),
    "solution": ("element",),
    "errors": ("error", 2),
    "kernel": (LAYERS, LAYERS),
    "noise_correlation": (LAYERS * (LAYERS - 1) // 2,),
    "information": (3,),
    "fit": ("window", 3),
    "budget": (3, 3),
    "aerosol_index": (1,),
    "middle_hpa": (LAYERS,),
    "bounds_hpa": (LAYERS, 2),
    "bounds_km": (LAYERS, 2),
    "summary": (layout.SUMMARY_SIZE,),
}
