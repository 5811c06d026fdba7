"""The commands and their options. Nothing heavy is imported, so that ``--help`` is quick."""

import argparse
from pathlib import Path

LIGHT_M_S = 299_792_458.0
EXAMPLES = {
    "reproduce": """\
  noncoplanar reproduce --out run
  noncoplanar reproduce --out run --config array=survey.csv trials=1e6
""",
    "compare": """\
  noncoplanar compare --out gallery
  noncoplanar compare north.csv south.csv --out sites --config min_elevation_deg=20
""",
    "design": """\
  noncoplanar design site.csv --antennas 5 -o best.csv --plot site.png
  noncoplanar design site.csv --antennas 6 --keep array.csv --min-spacing-m 20 --fit-curvature
""",
    "waveforms": """\
  noncoplanar waveforms --out run
""",
    "correlate": """\
  noncoplanar correlate array.csv flash.npy --sample-rate-hz 250e6 --band-hz 30e6 80e6 \\
      --window 256 --hop 64 | noncoplanar locate array.csv - --plot map.png
""",
    "locate": """\
  noncoplanar locate array.csv delays.csv --sigma-delay-ns 0.4 -o directions.csv --plot sky.png
  noncoplanar locate array.csv delays.csv --range-limits-m 2000 20000 --reject-outliers
  noncoplanar locate array.csv arrivals.csv --sigma-antenna-ns 10 --whole-sphere
""",
}


def make_parser(version: str) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="noncoplanar",
        description="Source directions and error ellipses for noncoplanar antenna arrays.",
        epilog="examples:\n" + "".join(EXAMPLES.values()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"noncoplanar {version}")
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, summary: str) -> argparse.ArgumentParser:
        return commands.add_parser(
            name,
            help=summary,
            description=f"{summary[0].upper()}{summary[1:]}.",
            epilog="examples:\n" + EXAMPLES[name],
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,
        )

    _workflow_options(command("reproduce", "redo the paper's figures, with a pass/fail verdict"))
    compare = command("compare", "rank array layouts and map their errors")
    compare.add_argument(
        "layouts", nargs="*", metavar="ARRAY.csv", help="default: the gallery of layouts"
    )
    _workflow_options(compare)
    _design_options(command("design", "search a site for the layout with the least total error"))
    _workflow_options(command("waveforms", "test the correlator and the paper's claims on signals"))
    _correlate_options(command("correlate", "measure delays and their noise in recorded waveforms"))
    _locate_options(command("locate", "find directions from measured delays or arrival times"))
    return parser


def _workflow_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--out",
        type=Path,
        required=True,
        metavar="DIR",
        help="gets results/, figures/, report.html",
    )
    _settings_options(parser)
    add("--cores", type=int, metavar="N", help="default: all")
    add(
        "--profile",
        metavar="NAME",
        help="a Snakemake profile; 'slurm' is the one shipped. Words after -- also go to Snakemake",
    )


def _settings_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--config",
        nargs="+",
        action="extend",
        default=[],
        metavar="KEY=VALUE",
        help="settings, as in config.yaml",
    )
    add(
        "--configfile",
        type=Path,
        action="append",
        default=[],
        metavar="FILE",
        help="a YAML file of settings; give it again for more, and the later wins",
    )


def _design_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("site", type=Path, metavar="SITE.csv", help="allowed spots, in an array file's columns")
    add("--antennas", type=int, required=True, metavar="N", help="in all, with any that are kept")
    add("-o", "--output", type=Path, metavar="OUT.csv", help="default: standard output")
    add("--plot", type=Path, metavar="SITE.png", help="also draw the choice (.png, .pdf or .svg)")
    add("--fit-curvature", action="store_true", help="for an observer who uses --range-limits-m")
    add("--keep", type=Path, metavar="ARRAY.csv", help="antennas that already stand")
    add("--min-spacing-m", type=float, default=0.0, metavar="D", help="between any two antennas")
    add("--max-baseline-m", type=float, default=float("inf"), metavar="D", help="the longest")
    _settings_options(parser)


def _correlate_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("array", type=Path, metavar="ARRAY.csv", help="the antennas, in the channels' order")
    add("waveforms", type=Path, nargs="+", help=".npy, WAV or raw; one file, or one per antenna")
    add("-o", "--output", type=Path, metavar="OUT.csv", help="default: standard output")
    add("--sample-rate-hz", type=float, metavar="F", help="needed unless a WAV file states it")
    add("--band-hz", type=float, nargs=2, required=True, metavar=("LO", "HI"), help="to use")
    add("--window", type=int, required=True, metavar="N", help="samples in a window")
    add("--hop", type=int, required=True, metavar="N", help="samples from one to the next")
    add("--raw-type", metavar="TYPE", help="of a raw file's samples, as int16, float32 or '>i2'")
    add("--header-bytes", type=int, default=0, metavar="N", help="to skip in each raw file")
    add("--speed-m-s", type=float, default=LIGHT_M_S, metavar="V", help="default: light's")
    add("--whole-sphere", action="store_true", help="also search below the horizon")
    add("--cores", type=int, metavar="N", help="default: all")


def _locate_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("array", type=Path, metavar="ARRAY.csv", help="name and east_m,north_m,up_m or lat_deg,...")
    add("delays", type=Path, metavar="DELAYS.csv", help="columns tau_A_B_ns, or t_A_ns; - is stdin")
    add("-o", "--output", type=Path, metavar="OUT.csv", help="default: standard output")
    add("--plot", type=Path, metavar="SKY.png", help="also draw the events (.png, .pdf or .svg)")
    add(
        "--estimator",
        choices=["weighted", "average-all", "average-longest"],
        default="weighted",
        help="default: weighted",
    )
    add("--speed-m-s", type=float, default=LIGHT_M_S, metavar="V", help="default: light's")
    add("--confidence", type=float, default=0.9, metavar="P", help="of the ellipse; default: 0.9")
    add("--whole-sphere", action="store_true", help="let the weighted fit go below the horizon")
    add("--reject-outliers", action="store_true", help="drop a wild delay or antenna, and name it")

    add = parser.add_argument_group(
        "noise, unless columns such as sigma_tau_A_B_ns give it"
    ).add_argument
    add("--sigma-delay-ns", type=float, metavar="X", help="a delay's whole σ; the run divides it")
    add(
        "--sigma-baseline-ns", type=float, metavar="X", help="or its parts; default: 0.4 for delays"
    )
    add("--sigma-antenna-ns", type=float, metavar="X", help="default: 0.283 for arrival times")

    add = parser.add_argument_group(
        "range from the array's centroid; default: plane waves"
    ).add_argument
    add("--range-m", type=float, metavar="R", help="known, and the same for all events")
    add("--range-limits-m", type=float, nargs=2, metavar=("LO", "HI"), help="fit it between these")
    add("--range-column", metavar="NAME", help="a column with each event's own")
