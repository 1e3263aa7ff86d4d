"""`gpuipm doctor`: what this machine has, and whether it works. Made for bug reports."""

import argparse
import dataclasses
import importlib.metadata
import os
import platform
import warnings
from typing import Any

from gpuipm import __version__, lazy
from gpuipm.backend.costs import Work
from gpuipm.backend.cuda import nvml
from gpuipm.backend.selection import choose_backend, cuda_backend, device_count
from gpuipm.backend.selfcheck import compare_with_cpu
from gpuipm.cli import common
from gpuipm.errors import BackendError, InputError
from gpuipm.memory import format_bytes, host_memory

SUMMARY = "report versions and devices, and check each GPU against the CPU"

_PACKAGES = ("numpy", "scipy", "numba", "cupy", "cupy-cuda12x", "cupy-cuda13x", "nvidia-ml-py")
_VARIABLES = ("GPUIPM_BACKEND", "CUDA_VISIBLE_DEVICES", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS")


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the command's arguments."""
    parser.add_argument("--json", action="store_true", help="print the report as JSON")


def run(options: argparse.Namespace) -> int:
    """Print the report. Having no GPU is healthy; a GPU that disagrees with the CPU is not."""
    report = {**describe_host(), **_gpus(), **_checks(), **_choice()}
    if options.json:
        common.print_json(report)
    else:
        common.print_table(_rows(report))
    healthy = report["backend"] and all(check["passed"] for check in report["checks"])
    return common.CERTIFIED if healthy else common.NO_ANSWER


def describe_host() -> dict[str, Any]:
    """Versions, cores, memory and threads."""
    versions = {"gpuipm": __version__, "python": platform.python_version()}
    for name in _PACKAGES:
        try:
            versions[name] = importlib.metadata.version(name)
        except importlib.metadata.PackageNotFoundError:
            continue
    libraries = lazy.load("threadpoolctl").threadpool_info()
    pools = [pool for pool in libraries if pool["user_api"] == "blas"]
    keys = ("internal_api", "version", "architecture", "num_threads")
    return {
        "versions": versions,
        "platform": platform.platform(),
        "cores": os.cpu_count(),
        "memory_bytes": host_memory(),
        "blas": [{key: pool.get(key) for key in keys} for pool in pools],
        "environment": {name: os.environ[name] for name in _VARIABLES if name in os.environ},
    }


def _gpus() -> dict[str, Any]:
    try:
        driver, gpus = nvml.driver_and_gpus()
    except BackendError as error:
        return {"driver": None, "gpus": [], "nvml_error": str(error)}
    return {"driver": driver, "gpus": list(map(dataclasses.asdict, gpus)), "nvml_error": None}


def _checks() -> dict[str, Any]:
    try:
        checks = [
            {"device": device, "passed": comparison.passed, **dataclasses.asdict(comparison)}
            for device in range(device_count())
            for comparison in compare_with_cpu(cuda_backend(device))
        ]
    except BackendError as error:
        return {"checks": [], "cuda_error": str(error)}
    return {"checks": checks, "cuda_error": None}


def _choice() -> dict[str, Any]:
    try:
        with warnings.catch_warnings(action="ignore"):  # The reason says the same.
            choice = choose_backend(None, work=Work(calls=5000, operations=1e13))
    except (BackendError, InputError) as error:
        return {"backend": None, "reason": str(error)}
    return {"backend": choice.backend.name, "reason": choice.reason}


def _rows(report: dict[str, Any]) -> dict[str, object]:
    rows = dict(report["versions"])
    memory = format_bytes(report["memory_bytes"])
    rows["machine"] = f"{report['platform']}, {report['cores']} cores, {memory}"
    for i, pool in enumerate(report["blas"]):
        rows[f"BLAS {i}"] = (
            "{internal_api} {version} ({architecture}), {num_threads} threads".format(**pool)
        )
    rows |= report["environment"]
    rows["driver"] = report["driver"] or f"unknown: {report['nvml_error']}"
    for i, gpu in enumerate(report["gpus"]):
        free, total = format_bytes(gpu["free_bytes"]), format_bytes(gpu["total_bytes"])
        rows[f"GPU {i}"] = f"{gpu['name']}, capability {gpu['capability']}, {free} free of {total}"
    if report["cuda_error"] not in (None, report["reason"]):
        rows["CUDA"] = report["cuda_error"]
    for check in report["checks"]:
        detail = check["failure"] or f"{check['difference']:.1e} from the CPU's"
        name = f"cuda:{check['device']} {check['operation']}"
        rows[name] = f"{'ok' if check['passed'] else 'FAILED'}, {detail}"
    rows["back end"] = f"{report['backend'] or 'none'} for large problems: {report['reason']}"
    return rows
