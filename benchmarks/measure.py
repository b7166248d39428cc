"""Timing, and running a piece of code in a process of its own."""

import json
import shutil
import subprocess
import sys
import sysconfig
import time
from collections.abc import Callable
from typing import Any, NamedTuple


class Row(NamedTuple):
    what: str
    ours: str
    peer: str
    ratio: str
    target: str
    met: bool

    def __str__(self) -> str:
        return "| " + " | ".join([*self[:-1], "yes" if self.met else "NO"]) + " |"


def at_least(times: float, what: str, ours: float, peer: float, remark: str = "") -> Row:
    """The target is to be this many times as fast as the peer."""
    theirs, ratio = f"{seconds(peer)} {remark}".strip(), peer / ours
    return Row(what, seconds(ours), theirs, f"{ratio:.0f}x", f"{times}x", ratio >= times)


def at_most(
    times: float, what: str, ours: float, peer: float, show: Callable[[float], str] | None = None
) -> Row:
    show, ratio = show or seconds, ours / peer
    return Row(what, show(ours), show(peer), f"{ratio:.3g}x", f"at most {times}x", ratio <= times)


def timed(work: Callable[[], Any], repeats: int = 1) -> tuple[float, Any]:
    """The least time of some runs, and the last answer."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        answer = work()
        times.append(time.perf_counter() - start)
    return min(times), answer


def seconds(value: float) -> str:
    return f"{1000 * value:.3g} ms" if value < 1 else f"{value:.3g} s"


def require_agreement(ours: Any, theirs: Any, tolerance: float = 1e-6) -> None:
    if not abs(ours - theirs) <= tolerance * abs(theirs):
        raise SystemExit(f"The answers differ, so the times mean nothing: {ours} and {theirs}")


def in_new_process(code: str) -> dict[str, Any]:
    """Run code that fills the dict `out`, and add its peak memory in MB."""
    # Unlike getrusage, VmHWM does not start from the parent's peak.
    peak = 'int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0]) / 1024'
    if sys.platform != "linux":
        peak = "float('nan')"
    script = f"import json, time\nout = {{}}\n{code}\nprint(json.dumps(out | {{'mb': {peak}}}))"
    return json.loads(subprocess.check_output([sys.executable, "-c", script]).splitlines()[-1])


def ipopt_executable() -> str:
    found = shutil.which("ipopt") or shutil.which("pounce", path=sysconfig.get_path("scripts"))
    if not found:
        raise SystemExit("This benchmark needs ipopt or pounce: pip install pounce-solver")
    return found
