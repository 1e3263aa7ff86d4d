"""The manual's pictures: python -m bench.figures RUNS.json, from `bench.sdp --json`."""

import json
import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import gpuipm
from bench.sdp import LONG_SECONDS

_FOLDER = Path(__file__).parent.parent / "docs" / "images"


def draw_profiles(groups: dict[str, list[dict[str, float]]], path: Path) -> None:
    """For each solver, the share of problems on which it is within a factor of the fastest.

    Each group has a panel, and lists its problems' seconds by solver.
    """
    figure = Figure(figsize=(1.5 + 3.75 * len(groups), 3.4), layout="constrained")
    panels = figure.subplots(1, len(groups), sharey=True, squeeze=False)[0]
    for axes, (title, rows) in zip(panels, groups.items(), strict=True):
        seconds = np.array([list(row.values()) for row in rows])
        best = seconds.min(axis=1, keepdims=True)
        ratios = np.minimum(seconds / np.where(best < np.inf, best, 1.0), 1e3)
        for name, column in zip(rows[0], np.sort(ratios, axis=0).T, strict=True):
            shares = np.arange(len(column) + 1) / len(column)
            label = name.upper().replace("GPUIPM", "gpuipm")
            axes.step([1, *column, 1e3], [*shares, 1], where="post", label=label)
        axes.set_xscale("log", base=2)
        axes.xaxis.set_major_formatter("{x:g}")
        axes.set(
            title=f"{title}: {len(rows)}", xlabel="time over the fastest solver's", xlim=(1, 16)
        )
        axes.grid(alpha=0.3)
    panels[0].set_ylabel("share of problems")
    panels[0].legend(loc="lower right")
    figure.savefig(path, dpi=100)


def performance_profile(runs: Path) -> None:
    """That of SDPLIB."""
    groups: dict[str, list[dict[str, float]]] = {
        f"peers need {LONG_SECONDS} s or more": [],
        "the others": [],
    }
    long, others = groups.values()
    for row in json.loads(runs.read_text()).values():
        seconds = {solver: run["seconds"] for solver, run in row.items()}
        (long if min(list(seconds.values())[1:]) >= LONG_SECONDS else others).append(seconds)
    draw_profiles(groups, _FOLDER / "sdplib.png")


def main() -> None:
    """Draw them all."""
    _FOLDER.mkdir(exist_ok=True)
    performance_profile(Path(sys.argv[1]))
    gpuipm.plot(gpuipm.solve_sdp(gpuipm.gallery.dense_sdp(200, 100)), _FOLDER / "ranks.png")


if __name__ == "__main__":
    main()
