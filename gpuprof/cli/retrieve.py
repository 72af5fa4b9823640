"""`gpuprof retrieve`."""

import argparse

from gpuprof import backends, pipeline
from gpuprof.cli import options
from gpuprof.files import refuse_overwriting_inputs
from gpuprof.products import PROFILE, Product


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("input", metavar="INPUT", help="a scene file, or an OMI OML1BRUG file")
    parser.add_argument("-o", "--output", required=True, metavar="OUT.nc", help="the Level 2 file to write")
    options.add_companion_options(parser)
    options.add_retrieval_options(parser)


def run(args: argparse.Namespace, product: Product = PROFILE) -> None:
    settings, backend = options.load_settings(args), backends.choose(args.backend)
    companions = options.companions(args)
    refuse_overwriting_inputs(args.output, args.input, args.config, *companions)
    pipeline.retrieve_to_file(
        product, args.input, companions, args.output, settings, backend, args.threads, not args.quiet
    )
