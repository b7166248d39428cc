"""Solve drawn models under changes that must not change their answers.

Costs are printed in the units and sense of the model as drawn. The exit status is 1 after any false
answer or crash.
"""

import argparse
import sys
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from queue import SimpleQueue

from .changes import CHANGES
from .drawing import KINDS, kind_of
from .runner import VERDICTS, examine
from .worker import Worker


def parse():
    parser = argparse.ArgumentParser(prog="python -m tests.metamorphic", description=__doc__)
    parser.add_argument("first", type=int, help="the first seed")
    parser.add_argument("last", type=int, help="the last seed, which is included")
    parser.add_argument("--changes", type=int, default=3, help="how many for each model")
    parser.add_argument("--change", action="append", choices=CHANGES, help="only these changes")
    parser.add_argument("--kind", action="append", choices=KINDS, help="only these kinds")
    parser.add_argument("--jobs", type=int, default=1, help="how many processes")
    parser.add_argument("--cache", metavar="FOLDER", help="where to keep the references")
    return parser.parse_args()


def run(options):
    """Each outcome, in the order of the seeds."""
    seeds = range(options.first, options.last + 1)
    changes, idle = options.change or tuple(CHANGES), SimpleQueue()

    def task(seed):
        worker = idle.get()
        try:
            return examine(worker, seed, options.changes, changes, options.cache)
        finally:
            idle.put(worker)

    with ExitStack() as stack:
        for _ in range(options.jobs):
            idle.put(stack.enter_context(Worker()))
        pool = ThreadPoolExecutor(options.jobs)
        stack.callback(pool.shutdown, cancel_futures=True)
        for outcomes in pool.map(task, [s for s in seeds if kind_of(s) in (options.kind or KINDS)]):
            yield from outcomes


def print_counts(outcomes):
    columns = ("models", *VERDICTS, "weakened", "seconds")
    print(f"\n{'kind':<10}" + "".join(f"  {column:>7}" for column in columns))
    for kind in (*KINDS, "all"):
        chosen = [each for each in outcomes if kind in ("all", kind_of(each.seed))]
        counts = Counter(each.verdict for each in chosen)
        counts["models"] = len({each.seed for each in chosen})
        counts["weakened"] = sum(each.weakened for each in chosen)
        counts["seconds"] = round(sum(each.seconds for each in chosen))
        print(f"{kind:<10}" + "".join(f"  {counts[c]:>{max(7, len(c))}}" for c in columns))


def main():
    outcomes = []
    for outcome in run(parse()):
        outcomes.append(outcome)
        if outcome.is_notable:
            print(outcome, flush=True)
    print_counts(outcomes)
    return int(any(outcome.is_fault for outcome in outcomes))


if __name__ == "__main__":
    sys.exit(main())
