"""Presets and settings swept into a table and a plot of speed against radiance error and ozone error.

    python profiles/sweep.py [-o sweep.png] [--scenes 48]

The truth is simulated by the `pca` preset on a 0.05 nm grid, which takes a few seconds a scene.
"""

import argparse
import time
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib.ticker import NullFormatter
from numpy.typing import ArrayLike

import gpuprof
from gpuprof import settings, synthetic
from gpuprof.plotting import new_figure, save_figure
from gpuprof.plotting.canvas import BLUE, PLAIN_NUMBERS, VERMILION

EXPERIMENTS: dict[str, dict[str, Any]] = {
    "standard": {},
    "fast": {"preset": "fast"},
    "pca": {"preset": "pca"},
    "no table correction": {"forward": {"correction": "none"}},
    "a node at every point": {"forward": {"node_spacing": 0}},
    "node spacing 0.3": {"forward": {"node_spacing": 0.3}},
    "node spacing 0.6": {"forward": {"node_spacing": 0.6}},
    "fine step 0.05 nm": {"forward": {"fine_step_nm": 0.05}},
    "fine step 0.2 nm": {"forward": {"fine_step_nm": 0.2}},
    "no rough start": {"fit": {"rough_start": False}},
    "every third channel": {"fit": {"channel_steps": [3, 3]}},
    "UV2 only": {"fit": {"windows_nm": [[312, 330]]}},
    "pseudo absorbers off": {"fit": {"pseudo_absorbers": "off"}},
    "pseudo absorbers linear": {"fit": {"pseudo_absorbers": "linear"}},
    "noise floors halved": {"fit": {"noise_floors": [0.002, 0.001]}},
}
_TIMED_PIXELS, _SLOW_PIXELS = 3840, 8


class Outcome(NamedTuple):
    seconds: float  # of CPU a pixel, through `gpuprof.retrieve` on scenes in memory
    radiance_percent: float
    model_du: float  # error of the tropospheric column without noise, against the truth smoothed by the kernel
    troposphere_du: float  # with noise, against the truth itself
    total_du: float


def rms(values: ArrayLike) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def run(config: dict[str, Any], truth: xr.Dataset) -> Outcome:
    slow = config.get("preset") == "pca"
    if slow:
        truth = truth.isel(pixel=np.linspace(0, truth.sizes["pixel"] - 1, _SLOW_PIXELS).astype(int))
    noisy = synthetic.add_noise(
        truth.isel(pixel=np.resize(range(truth.sizes["pixel"]), _SLOW_PIXELS if slow else _TIMED_PIXELS))
    )
    clean, clock = gpuprof.retrieve(truth, config=config, backend="cpu"), [time.process_time()]
    for _ in range(1 if slow else 3):
        result = gpuprof.retrieve(noisy, config=config, backend="cpu", threads=1)
        clock.append(time.process_time())

    ratio = gpuprof.simulate(truth, config=config, backend="cpu")["normalized_radiance"] / truth["normalized_radiance"]
    wavelength, windows = truth["wavelength"].values, settings.load(config).fit.windows_nm
    fitted = np.any([(wavelength > low) & (wavelength < high) for low, high in windows], axis=0)
    prior = clean["ozone_apriori_profile"].values
    smoothed = prior + np.einsum("pij,pj->pi", clean["ozone_averaging_kernel"], truth["ozone"].values - prior)

    def troposphere(product: xr.Dataset, true_du: np.ndarray) -> float:
        below = np.arange(true_du.shape[1]) >= product["tropopause_index"].values[:, None]
        return rms(np.sum(product["ozone_profile"].values - true_du, axis=1, where=below))

    return Outcome(
        np.diff(clock).min() / noisy.sizes["pixel"],
        100 * rms(ratio.values[fitted] - 1),
        troposphere(clean, smoothed),
        troposphere(result, noisy["ozone"].values),
        rms(result["total_ozone_column"] - noisy["ozone"].sum("layer")),
    )


def draw(outcomes: dict[str, Outcome], path: str) -> None:
    """One row for each experiment, by speed, so that no labels collide."""
    names = sorted(outcomes, key=lambda name: -outcomes[name].seconds)
    figure = new_figure(11, 5)
    panels = {
        "Speed, relative to standard": [outcomes["standard"].seconds / outcomes[name].seconds for name in names],
        "Radiance error, % rms": [outcomes[name].radiance_percent for name in names],
        "Model error in the tropospheric column, DU rms": [outcomes[name].model_du for name in names],
    }
    for axes, (label, values) in zip(figure.subplots(1, 3, sharey=True), panels.items()):
        axes.scatter(values, names, c=[VERMILION if name in settings.PRESETS else BLUE for name in names], zorder=3)
        axes.set(xscale="log", xlabel=label)
        axes.xaxis.set_major_formatter(lambda value, _: PLAIN_NUMBERS(value))
        axes.xaxis.set_minor_formatter(NullFormatter())
        axes.grid(color="0.9", which="both")
    figure.suptitle("Speed against accuracy on simulated spectra; presets in orange")
    save_figure(figure, path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("-o", "--output", default="sweep.png")
    parser.add_argument("--scenes", type=int, default=48)
    args = parser.parse_args()
    scenes = synthetic.swath(args.scenes // 4, 4, seed=1)
    scenes["solar_zenith_angle"] = "pixel", np.linspace(15, 80, scenes.sizes["pixel"])
    truth = gpuprof.simulate(scenes, preset="pca", config={"forward": {"fine_step_nm": 0.05}}, progress=True)
    print("| Setting | Speed | Radiance, % | Model, DU | Troposphere, DU | Total, DU |\n|---|--:|--:|--:|--:|--:|")
    outcomes = {}
    for name, config in EXPERIMENTS.items():
        outcomes[name] = seconds, radiance, *columns = run(config, truth)
        errors = " | ".join([f"{radiance:.3f}", *(f"{du:.2f}" for du in columns)])
        print(f"| {name} | {outcomes['standard'].seconds / seconds:#.3g} | {errors} |", flush=True)
    draw(outcomes, args.output)


if __name__ == "__main__":
    main()
