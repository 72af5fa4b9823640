"""Options that several commands share."""

import argparse
from typing import Any

from gpuprof import settings
from gpuprof.backends import BACKENDS


def positive(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a positive whole number")
    return int(text)


def add_model_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--preset", choices=settings.PRESETS, help="speed against accuracy (default: standard)")
    parser.add_argument("--no-ring", action="store_true", help="leave out the Ring effect")
    parser.add_argument("--config", metavar="FILE.toml", help="settings; the options here override them")
    parser.add_argument("--backend", choices=BACKENDS, default="auto", help="processor (default: %(default)s)")
    parser.add_argument("--threads", type=positive, metavar="N", help="CPU threads (default: every core)")


def add_retrieval_options(parser: argparse.ArgumentParser) -> None:
    add_model_options(parser)
    parser.add_argument("--coadd", type=positive, metavar="N", help="co-add N Level 1b scanlines (default: 1)")
    parser.add_argument("--spectra", action="store_true", help="also write the measured, fitted and Ring spectra")


def load_settings(args: argparse.Namespace) -> settings.Settings:
    given: dict[str, Any] = vars(args)
    return settings.load(
        args.config,
        preset=args.preset,
        forward={"ring": False if args.no_ring else None},
        level1b={"coadd_scanlines": given.get("coadd")},
        output={"spectra": given.get("spectra") or None},
    )
