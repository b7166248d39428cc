"""python -m benchmarks [NAME ...] prints a Markdown table. With no names it runs them all."""

import sys

from benchmarks import (
    bidder,
    creators,
    curves,
    followers,
    integer_recourse,
    leaders,
    nonlinear,
    reading,
    scale,
    small_bilevel,
    speed,
    standards,
    starting,
    studies,
    tariff,
    variety,
    wide,
)
from benchmarks.families import Planning

ALL = (
    speed.lcp, speed.reduced, speed.extensive, scale.accuracy, scale.growth, scale.memory,
    starting.first_solve, starting.readme, scale.writing, scale.reading,
    scale.cluster, scale.cores, curves.plot,
    followers.planner, followers.pricing, followers.recourse, leaders.merchant,
    leaders.random_leaders, variety.integers, variety.varying, reading.model_reading,
    wide.ordinary_models, wide.structure, wide.assets, wide.choices, bidder.batteries,
    tariff.tariffs, small_bilevel.small_leaders, creators.scenario_creators,
    integer_recourse.integer_recourse, studies.studies,
    standards.standards, nonlinear.nonlinear,
)  # fmt: skip


def main(names: list[str]) -> None:
    known = {benchmark.__name__: benchmark for benchmark in ALL}
    if not set(names) <= known.keys():
        raise SystemExit(f"Choose from: {', '.join(known)}")
    for kind in ("symmetric", "nonsymmetric"):
        speed.solving(Planning.make(3, 3, 20, kind), "extensive", 1)
    print("| what | ours | peer | ratio | target | met |\n|---|---|---|---|---|---|")
    for name in names or known:
        for row in known[name]():
            print(row, flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
