"""All the measurements of one machine, as plain data and as a picture."""

from collections.abc import Callable
from dataclasses import asdict
from typing import Any

from gpuipm.backend import CPU, Backend
from gpuipm.backend.cuda import nvml
from gpuipm.backend.cuda.backend import CudaBackend
from gpuipm.backend.selection import Choice, cuda_backend, device_count, run_on
from gpuipm.errors import BackendError, require
from gpuipm.throughput import operations, solvers


def measure_machine(order: int, announce: Callable[[str], object]) -> dict[str, Any]:
    """The CPU, and then each GPU, whose answers are compared with the CPU's."""
    try:
        devices, fault = [cuda_backend(device) for device in range(device_count())], None
    except BackendError as error:
        devices, fault = [], str(error)
    cases = list(solvers.cases(order))
    reports = [_measure(CPU, "cpu", order, cases, announce)]
    reports += [_measure_device(device, order, cases, announce) for device in devices]
    for report in reports:
        for case, own, first in zip(cases, report["solvers"], reports[0]["solvers"], strict=False):
            misfit = abs(own["answer"] - first["answer"])
            own["agrees"] = misfit <= case.agreement * (1 + abs(first["answer"]))
            own["speedup"] = first["seconds"] / own["seconds"]
    return {"order": order, "backends": reports, "cuda_error": fault}


def _measure_device(
    device: CudaBackend, order: int, cases: list[solvers.Case], announce: Callable[[str], object]
) -> dict[str, Any]:
    with nvml.Watch(lambda: device.xp.cuda.Device(device.device).pci_bus_id) as watch:
        report = _measure(device, f"cuda:{device.device}", order, cases, announce)
    return report | {"name": watch.name, "peak_bytes": watch.peak, "nvml_error": watch.error}


def _measure(
    backend: Backend,
    label: str,
    order: int,
    cases: list[solvers.Case],
    announce: Callable[[str], object],
) -> dict[str, Any]:
    """A device that fails keeps what was measured, since that belongs in a bug report."""
    report: dict[str, Any] = {"backend": label, "operations": [], "solvers": [], "error": None}
    try:
        announce(f"{label}: operations")
        rates = run_on(Choice(backend, label), lambda on: operations.measure(on, order))
        report["operations"] = list(map(asdict, rates))
        for case in cases:
            announce(f"{label}: {case.name}")
            seconds, answer = case.run(label)
            report["solvers"].append({"problem": case.name, "seconds": seconds, "answer": answer})
    except BackendError as error:
        report["error"] = str(error)
    return report


def draw(report: dict[str, Any]) -> Any:
    """A Matplotlib figure, with a bar for each back end."""
    figure = require("matplotlib.figure", "plot").Figure(figsize=(11, 5.5), layout="constrained")
    backends, (left, right) = report["backends"], figure.subplots(1, 2)
    panels = [
        (
            left,
            "operations",
            "operation",
            lambda row: 100 * row["share"],
            "% of GEMM, or of a copy",
        ),
        (right, "solvers", "problem", lambda row: row["seconds"], "seconds"),
    ]
    for axes, part, key, length, unit in panels:
        for k, own in enumerate(backends):
            places = [i + 0.8 * (k + 0.5) / len(backends) - 0.4 for i in range(len(own[part]))]
            axes.barh(
                places, list(map(length, own[part])), 0.8 / len(backends), label=own["backend"]
            )
        names = [row[key] for row in backends[0][part]]
        axes.set_yticks(range(len(names)), names)
        axes.set(title=part, xlabel=unit)
        axes.invert_yaxis()
        axes.grid(axis="x", alpha=0.3)
    right.legend()
    return figure
