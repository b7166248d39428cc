"""Time against peers. Ours includes reading the Pyomo model and the table."""

from collections.abc import Iterator
from functools import partial

import numba
import numpy as np
from quantecon.optimize.lcp_lemke import lcp_lemke

import pyomo_tsp as tsp
from benchmarks.families import Planning
from benchmarks.measure import Row, at_least, ipopt_executable, require_agreement, seconds, timed
from benchmarks.peers import clarabel_planning, hand_written_mpec


@numba.njit
def _lemke_values(P: np.ndarray, q: np.ndarray) -> np.ndarray:
    values = np.empty(len(q))
    for s in range(len(q)):
        values[s] = lcp_lemke(P, -q[s]).z @ q[s]
    return values


def solving(case: Planning, method: str, repeats: int = 3) -> tuple[float, tsp.Result]:
    model, table = case.model(), case.table()
    return timed(
        lambda: tsp.solve(model, method, table, load_solutions=False, **_ipopt(method)), repeats
    )


def _ipopt(method: str) -> dict[str, str]:
    return {"ipopt": "embedded"} if method == "extensive" else {}


def lcp() -> Iterator[Row]:
    for kind in ("symmetric", "nonsymmetric", "network"):
        for m, count in ((10, 200_000), (50, 10_000), (200, 1000)):
            case = Planning.make(10, m, count, kind)
            q = case.shortfall(np.full(10, 30.0))
            _lemke_values(case.P, q[:1])
            peer, expected = timed(partial(_lemke_values, case.P, q), 3)
            times = []
            for threads in (1, min(2, numba.config.NUMBA_NUM_THREADS)):
                numba.set_num_threads(threads)
                ours, found = timed(partial(tsp.solve_lcp, case.P, q), 9)
                require_agreement(found.value.sum(), expected.sum(), 1e-10)
                times.append(ours)
            numba.set_num_threads(numba.config.NUMBA_NUM_THREADS)
            one, two = peer / times[0], peer / times[1]
            yield Row(
                f"`solve_lcp`, {kind}, m = {m}, N = {count:,}", " / ".join(map(seconds, times)),
                seconds(peer), f"{one:.1f}x / {two:.1f}x", "5x / 9x", one >= 5 and two >= 9,
            )  # fmt: skip


def reduced() -> Iterator[Row]:
    for size in ((10, 10, 1000), (10, 10, 20_000), (20, 50, 4000), (20, 50, 4000, "network")):
        case = Planning.make(*size)
        ours, result = solving(case, "reduced")
        peer, expected = timed(partial(clarabel_planning, case))
        require_agreement(result.objective, expected)
        yield at_least(100, f"`reduced`, {', '.join(map(str, size))}", ours, peer)


def extensive() -> Iterator[Row]:
    for kind in ("symmetric", "nonsymmetric"):
        case = Planning.make(10, 10, 100, kind)
        ours, result = solving(case, "extensive")
        peer, (ended, x) = timed(partial(hand_written_mpec, case, ipopt_executable(), 120))
        cost = case.c @ x + tsp.solve_lcp(case.P, case.shortfall(x)).value.mean()
        # The peer may stop short or elsewhere, but it must not beat us.
        require_agreement(result.objective, min(cost, result.objective))
        remark = f"({ended}, gap {cost / result.objective - 1:.0e})"
        yield at_least(20, f"`extensive`, 10, 10, 100, {kind}", ours, peer, remark)

        case = Planning.make(10, 10, 5000, kind)
        ours, result = solving(case, "extensive", 1)
        require_agreement(result.objective, solving(case, "reduced", 1)[1].objective)
        what = f"`extensive`, 10, 10, 5000, {kind}"
        yield Row(what, seconds(ours), "", result.status, "solved", result.status.solved)
