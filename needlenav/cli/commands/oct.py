"""`needlenav oct`: a needle's axis in OCT B-scans."""

import argparse

import numpy as np

from needlenav.cli.arguments import (
    add_recording,
    load_recording,
    output_path,
    positive,
    write_poses,
)
from needlenav.cli.output import Result, progress_bar
from needlenav.needle.oct import METHODS, TISSUES, track


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_recording(parser)
    parser.add_argument(
        "--diameter", metavar="MM", type=positive, required=True, help="the needle's outer diameter"
    )
    parser.add_argument(
        "--tissue",
        choices=TISSUES,
        default="circle",
        help="the paper's model of the tissue; polynomial also sets pathologies aside. The shadow "
        "method needs no model, but gives no injection point with none (default: circle)",
    )
    parser.add_argument(
        "--method",
        choices=METHODS,
        default="shadow",
        help="ekf is the paper's method and line-fit its baseline (default: shadow)",
    )
    parser.add_argument(
        "-o", "--output", metavar="POSES.csv", type=output_path, required=True, help="the pose log"
    )
    parser.set_defaults(units="mm")


def run(args: argparse.Namespace) -> Result:
    recording = load_recording(args)
    with progress_bar("Tracking") as progress:
        result = track(recording, args.diameter, args.method, args.tissue, progress)
    valid, injection = result.needle_to_scanner.valid, result.injection
    return {
        **write_poses(args.output, "NeedleToScanner", result.needle_to_scanner),
        "median_sigma_deg": np.median(result.sigma_deg[valid]) if valid.any() else None,
        "scans_with_needle": result.sightings,
        "injection_mm": injection and injection.point_mm,
        "injection_sigma_mm": injection and injection.sigma_mm,
    }
