"""Give the many kinds of distribution that a RandomParam accepts one interface."""

import copyreg
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special, stats

from pyomo_tsp.errors import DataError, ModelError
from pyomo_tsp.runtime.arrays import Array, map_eigenvalues
from pyomo_tsp.scenarios.columns import Names
from pyomo_tsp.scenarios.layout import Layout, RandomGroup

_UNIVARIATE = (stats.rv_continuous, stats.rv_discrete)
_MULTIVARIATE_NORMAL = type(stats.multivariate_normal())
_CIRCULAR = (type(stats.vonmises), type(stats.wrapcauchy))
# Of scipy's newer distributions. Its older releases lack the last two.
_WITH_QUANTILE_FORMULA = tuple(
    getattr(stats, name)
    for name in ("Normal", "Uniform", "Binomial", "Logistic")
    if hasattr(stats, name)
)


@dataclass(frozen=True)
class _RandomVariable:
    """One of scipy's newer distributions, such as stats.Normal, with a frozen one's methods."""

    law: Any

    def rvs(self, size: tuple[int, int], random_state: np.random.Generator) -> Any:
        return self.law.sample(size[: 2 - np.ndim(self.support()[0])], rng=random_state)

    def ppf(self, uniform: Array) -> Any:
        return self.law.icdf(uniform)

    def support(self) -> Any:
        return self.law.support()

    def mean(self) -> Any:
        return self.law.mean()


@dataclass(frozen=True)
class Sampler:
    """Fills some columns of a scenario, all of one RandomParam."""

    name: str
    columns: Array
    distribution: Any
    # Where it fills a whole RandomParam, the names by which a DataFrame of draws is aligned.
    group: RandomGroup | None = None

    @property
    def invertible(self) -> bool:
        """Whether it can turn uniform numbers into draws, as Sobol and Latin points need."""
        return _is_univariate(self.distribution) or isinstance(
            self.distribution, _MULTIVARIATE_NORMAL
        )

    @property
    def quick_to_invert(self) -> bool:
        """scipy inverts a family that has no quantile formula by a search for every draw."""
        if isinstance(self.distribution, _RandomVariable):
            return isinstance(self.distribution.law, _WITH_QUANTILE_FORMULA)
        family = type(getattr(self.distribution, "dist", self.distribution))
        searches = [getattr(kind, "_ppf", None) for kind in _UNIVARIATE]
        return self.invertible and getattr(family, "_ppf", self) not in searches

    def draw(self, rng: np.random.Generator, size: int) -> Array:
        law = self.distribution
        if isinstance(law, _MULTIVARIATE_NORMAL):
            return self._correlated(rng.standard_normal((size, law.dim)))
        if hasattr(law, "rvs"):
            shape = (size, len(self.columns)) if _is_univariate(law) else size
            return self._checked(partial(_variates, law, shape, rng), size)
        return self._checked(partial(law, rng, size), size)

    @property
    def ignores_seed(self) -> bool:
        if hasattr(self.distribution, "rvs"):
            return False
        try:
            first, second = (self.draw(np.random.default_rng(0), 16) for _ in range(2))
        except ModelError:
            return False
        return bool((first != second).any())

    def invert(self, uniform: Array) -> Array:
        law = self.distribution
        if _is_univariate(law):
            return self._checked(partial(law.ppf, uniform), len(uniform))
        return self._correlated(special.ndtri(uniform))

    def support(self) -> Array:
        ends = self.distribution.support() if _is_univariate(self.distribution) else None
        low, high = (-np.inf, np.inf) if ends is None else ends
        return np.array([np.broadcast_to(end, self.columns.shape) for end in (low, high)], float)

    def mean(self) -> Array | None:
        """The exact mean, where it is known and finite."""
        law = self.distribution
        if not self.invertible:
            return None
        mean = law.mean() if _is_univariate(law) else law.mean
        return mean if np.isfinite(mean).all() else None

    @cached_property
    def _root(self) -> Array:
        return _covariance_root(self.distribution.cov)

    def _correlated(self, normal: Array) -> Array:
        return self._checked(lambda: self.distribution.mean + normal @ self._root.T, len(normal))

    def _aligned(self, drawn: Any) -> Any:
        if not (self.group and isinstance(drawn, pd.DataFrame) and len(self.columns) > 1):
            return drawn
        if isinstance(drawn.columns, pd.RangeIndex):
            return drawn
        names = Names(Layout([self.group]))
        positions, _ = names.match(list(drawn.columns), "its DataFrame", "column")
        return drawn.iloc[:, [positions[name] for name in names.columns]]

    def _checked(self, produce: Callable[[], Any], size: int) -> Array:
        width = len(self.columns)
        try:
            values = np.asarray(self._aligned(produce()), float)
        except Exception as error:
            raise ModelError(
                f"The distribution of {self.name} failed to draw {size} scenarios of {width} "
                f"entries: {type(error).__name__}: {error}"
            ) from error
        if values.shape[:1] != (size,) or values.size != size * width:
            raise ModelError(
                f"The distribution of {self.name} returned shape {values.shape} for {size} "
                f"scenarios. It must return ({size}, {width}): one row a scenario, one column "
                f"an entry."
            )
        if not np.isfinite(values).all():
            raise ModelError(
                f"The distribution of {self.name} returned {values[~np.isfinite(values)][0]}. "
                f"Every drawn value must be finite; check the distribution's parameters."
            )
        return values.reshape(size, width)


def is_distribution(candidate: Any) -> bool:
    """Whether it is a scipy.stats distribution with its parameters, or a callable (rng, size)."""
    if isinstance(candidate, _UNIVARIATE):
        # A table of values or a histogram needs no freezing, but a bare stats.norm is a slip.
        return not _is_built_in(candidate)
    if _is_random_variable(candidate):
        return not isinstance(candidate, type)
    return hasattr(candidate, "rvs") or callable(candidate)


def keep_parameters_in_copies() -> None:
    """A copied or pickled stats.Normal turns into the standard one, as its `__new__` picks that."""
    copyreg.pickle(stats.Normal, lambda law: (_blank, (type(law),), vars(law)))


def _blank(kind: type) -> Any:
    return object.__new__(kind)


def _is_random_variable(law: Any) -> bool:
    return hasattr(law, "icdf") and hasattr(law, "sample")


def _adapted(law: Any) -> Any:
    return _RandomVariable(law) if _is_random_variable(law) else law


def _variates(law: Any, shape: Any, rng: np.random.Generator) -> Any:
    """scipy rounds shifted counts and wraps shifted angles, unlike its quantiles and its mean."""
    family = getattr(law, "dist", None)
    if not isinstance(family, (stats.rv_discrete, *_CIRCULAR)):
        return law.rvs(size=shape, random_state=rng)
    names = [*(family.shapes or "").replace(",", " ").split(), "loc", "scale"]
    given = dict(zip(names, law.args)) | law.kwds
    shift, scale = given.pop("loc", 0), given.pop("scale", 1)
    return family.rvs(**given, size=shape, random_state=rng) * np.asarray(scale) + shift


def samplers_of(layout: Layout) -> list[Sampler]:
    samplers, first = [], 0
    for group in layout.groups:
        if group.distribution is None and group.subscripts:
            raise DataError(
                f"{group.name} has no distribution, so scenarios cannot be drawn. Give it one, "
                f"or pass a table or a file as the scenarios."
            )
        columns = first + np.arange(len(group.subscripts))
        first += len(columns)
        if isinstance(group.distribution, list):
            samplers += _by_family(group, columns)
        elif len(columns):
            samplers.append(Sampler(group.name, columns, _adapted(group.distribution), group))
    return samplers


def _by_family(group: RandomGroup, columns: Array) -> list[Sampler]:
    """Merge entries of one scipy family, since a call costs more than a thousand draws."""
    families: dict[Any, list[int]] = {}
    for k, law in enumerate(group.distribution):
        plain = _is_built_in(getattr(law, "dist", None)) and all(
            np.ndim(value) == 0 for value in (*law.args, *law.kwds.values())
        )
        key = (law.dist.name, len(law.args), *sorted(law.kwds)) if plain else k
        families.setdefault(key, []).append(k)

    samplers = []
    for members in families.values():
        laws = [group.distribution[k] for k in members]
        name, law = group.name + group.subscripts[members[0]], laws[0]
        if len(laws) > 1:
            arguments = map(np.array, zip(*(each.args for each in laws)))
            keywords = {key: np.array([each.kwds[key] for each in laws]) for key in law.kwds}
            name, law = group.name, law.dist(*arguments, **keywords)
        samplers.append(Sampler(name, columns[members], _adapted(law)))
    return samplers


def _covariance_root(covariance: Array) -> Array:
    """R with R Rᵀ = covariance, the same on every processor, and its largest components first.

    Rounding picks the axes of equal eigenvalues, so draws along them would differ between machines.
    The symmetric root is unique. It is turned onto the axes of a nearby matrix without ties, since
    stratified points do best along principal components.
    """
    spreads = np.sqrt(covariance.diagonal().clip(0))
    units = np.where(spreads > 0, spreads, 1)
    correlation = covariance / np.outer(units, units)
    symmetric = map_eigenvalues(correlation, lambda v: np.sqrt(np.where(v > 1e-13 * v.max(), v, 0)))
    tilt = np.random.default_rng(0).random(len(units))
    turn = np.linalg.eigh(correlation + np.diag(0.01 * tilt))[1][:, ::-1]
    return spreads[:, None] * (symmetric @ (turn * np.copysign(1, tilt @ turn)))


def _is_univariate(law: Any) -> bool:
    return isinstance(getattr(law, "dist", law), (*_UNIVARIATE, _RandomVariable))


def _is_built_in(family: Any) -> bool:
    return isinstance(family, _UNIVARIATE) and type(family) is type(
        getattr(stats, str(family.name), None)
    )
