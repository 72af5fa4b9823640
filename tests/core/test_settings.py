import re
import tomllib
from dataclasses import asdict
from pathlib import Path

import pytest

from gpuprof import InputError
from gpuprof.core import settings
from gpuprof.core.toml_settings import to_toml
from gpuprof.instruments import named_settings

PAGE = (Path(__file__).resolve().parents[2] / "docs" / "settings.md").read_text("utf-8")


def test_the_manual_shows_every_default():
    shown = tomllib.loads(re.search(r"```toml\n(.*?)```", PAGE, re.S)[1])
    defaults = tomllib.loads(to_toml(settings.load()))
    assert shown == {name: defaults[name] for name in shown}
    assert all(f"`[{name}]`" in PAGE for name in defaults.keys() - shown.keys())


@pytest.mark.parametrize("preset", ["fast", "pca"])
def test_the_manual_shows_what_a_preset_changes(preset):
    cell = re.search(rf"^\| `{preset}` \|.*\|(.*)\|$", PAGE, re.M)[1]
    actual = {key: value for table in settings.PRESETS[preset].values() for key, value in table.items()}
    assert tomllib.loads("\n".join(re.findall("`(.*?)`", cell))) == actual


def test_options_override_the_file_which_overrides_the_preset(tmp_path):
    path = tmp_path / "settings.toml"
    path.write_text('preset = "pca"\n[forward]\nfine_step_nm = 0.05\nring = true\n')
    chosen = settings.load(path, preset="fast", forward={"ring": False, "correction": None}).forward
    assert asdict(chosen) == {"correction": "table", "ring": False, "node_spacing": 0.9, "fine_step_nm": 0.05}


@pytest.mark.parametrize(
    ("table", "key", "value"),
    [
        ("fit", "windows_nm", [[312, 330], [270, 309]]),
        ("fit", "windows_nm", [[250, 309]]),
        ("fit", "hold", ["ring_3"]),
        ("fit", "hold", ["ozon"]),
        ("fit", "noise_floors", [0.1]),
        ("fit", "channel_steps", [0, 1]),
        ("fit", "max_iterations", 0),
        ("forward", "fine_step_nm", 1),
        ("apriori", "ring_error", -1),
        ("apriori", "correlation_km", 0),
    ],
)
def test_an_impossible_value_is_refused_by_name(table, key, value):
    with pytest.raises(InputError, match=f"{table}.{key}"):
        settings.load({table: {key: value}})


def test_the_manual_shows_every_instruments_windows():
    for name in named_settings.known():
        windows = named_settings.apply(settings.load(instrument=name)).fit.windows_nm
        shown = re.search(rf"^\| [^|]*`{name}`[^|]*\| (.*) \|$", PAGE, re.M)[1]
        assert shown == ", ".join(f"{low:g}-{high:g}" for low, high in windows)
