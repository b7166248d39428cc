"""Findings that end a solve early. Each becomes a status, and its message says why."""


class Verdict(Exception):
    status = "failed"


class Infeasible(Verdict):
    status = "infeasible"


class Unbounded(Verdict):
    status = "unbounded"
