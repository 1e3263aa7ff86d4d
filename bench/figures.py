"""The manual's pictures: python -m bench.figures RUNS.json, from `bench.sdp --json`."""

import json
import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import gpuipm
from bench.sdp import LONG_SECONDS

_FOLDER = Path(__file__).parent.parent / "docs" / "images"


def performance_profile(runs: Path) -> None:
    """For each solver, the share of problems on which it is within a factor of the fastest."""
    results = list(json.loads(runs.read_text()).values())
    seconds = np.array([[run["seconds"] for run in row.values()] for row in results])
    long = seconds[:, 1:].min(axis=1) >= LONG_SECONDS
    figure = Figure(figsize=(9, 3.4), layout="constrained")
    kinds = (f"peers need {LONG_SECONDS} s or more", long), ("the others", ~long)
    for axes, (title, chosen) in zip(figure.subplots(1, 2, sharey=True), kinds, strict=True):
        ratios = seconds[chosen] / seconds[chosen].min(axis=1, keepdims=True)
        for name, column in zip(results[0], np.sort(ratios, axis=0).T, strict=True):
            shares = np.arange(len(column) + 1) / len(column)
            axes.step(
                [1, *column, 1e3],
                [*shares, 1],
                where="post",
                label=name.upper().replace("GPUIPM", name),
            )
        axes.set_xscale("log", base=2)
        axes.xaxis.set_major_formatter("{x:g}")
        axes.set(
            title=f"{title}: {chosen.sum()} problems",
            xlabel="time over the fastest solver's",
            xlim=(1, 16),
        )
        axes.grid(alpha=0.3)
    figure.axes[0].set_ylabel("share of problems")
    figure.axes[0].legend(loc="lower right")
    figure.savefig(_FOLDER / "sdplib.png", dpi=100)


def main() -> None:
    """Draw them all."""
    _FOLDER.mkdir(exist_ok=True)
    performance_profile(Path(sys.argv[1]))
    gpuipm.plot(gpuipm.solve_sdp(gpuipm.gallery.dense_sdp(200, 100)), _FOLDER / "ranks.png")


if __name__ == "__main__":
    main()
