"""Draw from the posterior by sequential Monte Carlo, which needs no gradient and fills the filters' batches.

Walkers start from a mixture around the modes, and are tempered to the posterior. They are split into islands that are
resampled separately, so that agreement between the islands is evidence of mixing.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, Self

import numpy as np
import scipy
from jaxtyping import Bool, Float, Int

from jaxmsm.fitting.likelihood import Likelihood
from jaxmsm.fitting.profile import AllModes, Mode
from jaxmsm.fitting.solvers.objective import Coroutine

Points = Float[np.ndarray, "walkers n"]
PerColumn = Float[np.ndarray, " n"]
PerWalker = Float[np.ndarray, " walkers"]

_DEGREES = 6
_BROAD_SHARE, _BROAD_VARIANCE = 0.2, 4.0
# How many points' worth of weight a part's old shape keeps when it is fitted again.
_INERTIA = 12

FEWEST_EFFECTIVE, LARGEST_R_HAT = 400, 1.05

ISLANDS, _PER_ISLAND = 4, 100
_WALKERS = ISLANDS * _PER_ISLAND
_KEPT_SHARE, _MAX_STAGES, _MOVES_PER_STAGE = 0.6, 20, 2
_THINNING, _MIN_SWEEPS = 4, 20
_JUMP_SHARE = 0.55


class Proposal(NamedTuple):
    """The proposal is a mixture of multivariate t distributions."""

    shares: Float[np.ndarray, " parts"]
    centres: Float[np.ndarray, "parts n"]
    shapes: Float[np.ndarray, "parts n n"]

    @classmethod
    def around(cls, modes: Sequence[Mode]) -> Self:
        """Build a mixture with a part at each mode, and a broad part that covers any mode that the search missed."""
        centres = np.array([m.point for m in modes])
        shapes = np.linalg.inv([m.curvature for m in modes])
        log_masses = np.linalg.slogdet(shapes)[1] / 2 - [mode.loss for mode in modes]
        shares = np.exp((log_masses - log_masses.max()) / 2)
        shares /= shares.sum()
        offsets = centres - shares @ centres
        covariance = np.tensordot(shares, shapes, 1) + shares * offsets.T @ offsets
        return cls(
            np.append((1 - _BROAD_SHARE) * shares, _BROAD_SHARE),
            np.vstack([centres, shares @ centres]),
            np.concatenate([shapes, [_BROAD_VARIANCE * covariance]]),
        )

    def draw(self, rng: np.random.Generator, count: int) -> Points:
        parts = rng.choice(len(self.shares), count, p=self.shares)
        noise = rng.standard_normal((count, self.centres.shape[1], 1))
        stretch = np.sqrt(_DEGREES / rng.chisquare(_DEGREES, (count, 1)))
        return self.centres[parts] + (np.linalg.cholesky(self.shapes)[parts] @ noise)[..., 0] * stretch

    def _by_part(self, points: Points) -> tuple[Float[np.ndarray, "parts walkers"], Float[np.ndarray, "parts walkers"]]:
        """Compute each part's weighted log density at the points, and their squared Mahalanobis distances."""
        offsets = points - self.centres[:, None]
        distances = np.sum(offsets @ np.linalg.inv(self.shapes) * offsets, axis=-1)
        heights = np.log(self.shares) - np.linalg.slogdet(self.shapes)[1] / 2
        return heights[:, None] - (_DEGREES + points.shape[1]) / 2 * np.log1p(distances / _DEGREES), distances

    def log_density(self, points: Points) -> Float[np.ndarray, " walkers"]:
        """Compute the log density of the mixture, up to a constant."""
        return scipy.special.logsumexp(self._by_part(points)[0], axis=0)

    def refitted(self, points: Points) -> Self:
        """Refit the mixture to the points by one step of EM, keeping the broad part's centre and shape."""
        logs, distances = self._by_part(points)
        owned = np.exp(logs - scipy.special.logsumexp(logs, axis=0))
        pull = owned * (_DEGREES + points.shape[1]) / (_DEGREES + distances)
        counts = owned.sum(1)
        centres = (pull @ points + _INERTIA * self.centres) / (pull.sum(1)[:, None] + _INERTIA)
        offsets = points - centres[:, None]
        scatter = (pull[..., None] * offsets).swapaxes(1, 2) @ offsets
        shapes = (scatter + _INERTIA * self.shapes) / (counts[:, None, None] + _INERTIA)
        centres[-1] = self.centres[-1]
        shapes[-1] = self.shapes[-1]
        shares = counts + len(points) / 100
        return self._replace(shares=shares / shares.sum(), centres=centres, shapes=shapes)


class Chains(NamedTuple):
    values: Float[np.ndarray, "sweeps islands walkers n"]
    ancestors: Int[np.ndarray, " islands*walkers"]  # walkers with the same one were copies when the sweeps began


def mixing(chains: Chains) -> tuple[PerColumn, PerColumn]:
    """Compute the effective sample size, from the variance between groups with one ancestor, and R-hat by island.

    Both use normal scores of the ranks, as ArviZ's do.
    """
    flat = chains.values.reshape(-1, chains.values.shape[-1])
    ranks = [np.searchsorted(np.sort(column), column, side) for column in flat.T for side in ("left", "right")]
    scores = scipy.special.ndtri(np.reshape(ranks, (-1, 2, len(flat))).mean(1).T / len(flat))
    scores = (scores - scores.mean(0)).reshape(chains.values.shape)
    totals = np.zeros((len(chains.ancestors), flat.shape[1]))
    np.add.at(totals, chains.ancestors, scores.sum(0).reshape(totals.shape))
    with np.errstate(invalid="ignore", divide="ignore"):
        effective = len(flat) * np.minimum(np.sum(scores**2, axis=(0, 1, 2)) / np.sum(totals**2, axis=0), 1)
        return effective, np.sqrt(scores.var((0, 1, 2)) / scores.var((0, 2)).mean(0))


def has_mixed(effective: PerColumn, r_hat: PerColumn, draws: int) -> Bool[np.ndarray, " n"]:
    return (effective >= min(FEWEST_EFFECTIVE, draws)) & (r_hat <= LARGEST_R_HAT)


def sweeps_for(draws: int) -> int:
    return max(_MIN_SWEEPS, _THINNING * math.ceil(draws / _WALKERS))


def _log_posterior(likelihood: Likelihood, points: Points) -> Coroutine[PerWalker]:
    """Compute the log posterior at each point, up to a constant.

    Apart from the fit's own prior, the prior is uniform within the bounds: in m0 and theta themselves, and in the
    coordinates of the other parameters.
    """
    inside = (likelihood.objective.clip(points) == points).all(1)
    result, losses = np.full(len(points), -np.inf), (yield from likelihood.losses(points[inside]))
    at = dict(zip(likelihood.structure.coordinates, points[inside].T, strict=True))
    result[inside] = -losses - 2 * np.log(np.cosh(at.get("m0", 0))) - at.get("theta", 0)
    return result


class _Population:
    def __init__(self, found: AllModes, rng: np.random.Generator) -> None:
        self.likelihood, self.rng = found.likelihood, rng
        self.start = self.proposal = Proposal.around(found.modes)
        self.beta = 0.0  # the inverse temperature: the posterior's weight in the log target, against the start's
        self.points = np.zeros((0, len(found.modes[0].point)))
        self.log_posterior = np.zeros(0)
        self.ancestors: Int[np.ndarray, " walkers"] = np.arange(_WALKERS)

    def initialise(self) -> Coroutine[None]:
        while len(self.points) < _WALKERS:
            drawn = self.start.draw(self.rng, _WALKERS)
            self.points = np.vstack([self.points, drawn[(self.likelihood.objective.clip(drawn) == drawn).all(1)]])[
                :_WALKERS
            ]
        self.log_posterior = yield from _log_posterior(self.likelihood, self.points)

    def temper(self, fully: bool) -> None:
        """Raise the inverse temperature as far as leaves enough effective walkers, and resample each island."""
        excess = (self.log_posterior - self.start.log_density(self.points)).reshape(ISLANDS, -1)
        excess -= excess.max(1, keepdims=True)
        for step in (1 - self.beta) * 0.8 ** np.arange(60):
            weights = np.exp(step * excess)
            weights /= weights.sum(1, keepdims=True)
            if fully or np.sum(1 / np.sum(weights**2, axis=1)) >= _KEPT_SHARE * np.isfinite(excess).sum():
                break
        self.beta = 1.0 if step == 1 - self.beta else self.beta + step
        marks = (np.arange(_PER_ISLAND) + self.rng.random((ISLANDS, 1))) / _PER_ISLAND
        chosen = np.array([np.searchsorted(row.cumsum()[:-1], own) for row, own in zip(weights, marks, strict=True)])
        self.ancestors = (chosen + _PER_ISLAND * np.arange(ISLANDS)[:, None]).ravel()
        self.points, self.log_posterior = self.points[self.ancestors], self.log_posterior[self.ancestors]

    def adapt(self) -> None:
        self.proposal = self.proposal.refitted(self.points).refitted(self.points)

    def move(self) -> Coroutine[None]:
        """Make one Metropolis move: a draw from the proposal, or a step along the difference of two other walkers."""
        rng, here = self.rng, self.points
        jumping = rng.random(_WALKERS) < _JUMP_SHARE
        first, second = (np.arange(_WALKERS) + rng.integers(1, _WALKERS, (2, _WALKERS))) % _WALKERS
        # A whole difference carries a walker from one mode to the same place in another.
        step_size = np.where(
            rng.random(_WALKERS) < 0.15, 1, rng.uniform(0.15, 1, _WALKERS) * 1.7 / np.sqrt(here.shape[1])
        )
        stepped = here + step_size[:, None] * (here[first] - here[second])
        there = np.where(jumping[:, None], self.proposal.draw(rng, _WALKERS), stepped)
        found = yield from _log_posterior(self.likelihood, there)
        odds = self.beta * (found - self.log_posterior)
        odds += (1 - self.beta) * (self.start.log_density(there) - self.start.log_density(here))
        odds -= jumping * (self.proposal.log_density(there) - self.proposal.log_density(here))
        taken = np.log(rng.random(_WALKERS)) < odds
        self.points, self.log_posterior = (
            np.where(taken[:, None], there, here),
            np.where(taken, found, self.log_posterior),
        )


def draw_posterior(found: AllModes, draws: int, seed: int, advance: Callable[[], None]) -> Coroutine[Chains]:
    """Draw at least `draws` points from the posterior. `advance` is called 1 + `sweeps_for(draws)` times."""
    population = _Population(found, np.random.default_rng(seed))
    yield from population.initialise()
    for stage in range(1, _MAX_STAGES + 1):
        population.temper(fully=stage == _MAX_STAGES)
        for _ in range(_MOVES_PER_STAGE):
            population.adapt()
            yield from population.move()
        if population.beta == 1:
            break
    advance()
    population.adapt()
    kept = []
    # A run that has not mixed gets twice as many sweeps.
    for thinning in (_THINNING, 2 * _THINNING):
        for _ in range(sweeps_for(draws)):
            yield from population.move()
            kept.append(population.points)
            if thinning == _THINNING:
                advance()
        points = np.array(kept[thinning - 1 :: thinning]).reshape(-1, ISLANDS, _PER_ISLAND, kept[0].shape[1])
        chains = Chains(points, population.ancestors)
        if has_mixed(*mixing(chains), draws).all():
            break
    return chains
