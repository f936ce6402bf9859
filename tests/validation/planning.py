"""Calculated power against the power of the real analysis."""

import itertools

import numpy as np

import mep
from tests.validation.harness import Study, arms, each, table

FOLLOW_UP = mep.FollowUp(3, recruitment=1.5, loss=0.1)
KINDS = {
    "mean": lambda name: mep.Mean(name, control=0, treated=0.4, sd=1),
    "mean, unequal SDs, adjusted": lambda name: mep.Mean(
        name, control=0, treated=0.4, sd={"treated": 1.5, "control": 1}, r2=0.4
    ),
    "proportion": lambda name: mep.Proportion(name, control=0.3, treated=0.45),
    "low proportion, odds ratio": lambda name: mep.Proportion(
        name, control=0.25, treated=0.15, better="lower", effect="odds-ratio"
    ),
    "rate": lambda name: mep.Rate(name, control=1, treated=0.7, better="lower"),
    "overdispersed rate": lambda name: mep.Rate(name, control=2, treated=1.4, dispersion=1, better="lower"),
    "hazard ratio": lambda name: mep.Hazard(name, control=0.6, treated=0.4),
    "hazard difference": lambda name: mep.Hazard(name, control=0.4, treated=0.25, effect="hazard-difference"),
}
MIXTURE = ("mean", "proportion", "overdispersed rate", "hazard ratio")
SIZES = [(50, 50), (100, 50), (50, 100)]
TRIALS = 40_000


def _design(kinds, n, test, power=0.8):
    """Give a design with this calculated power."""
    endpoints = [KINDS[kind](f"y{k}") for k, kind in enumerate(kinds)]
    signs = np.array([-1 if endpoint.better == "lower" else 1 for endpoint in endpoints])
    corr = np.where(np.eye(len(kinds)), 1, 0.3 * np.outer(signs, signs))
    follow_up = FOLLOW_UP if any("hazard" in kind for kind in kinds) else None
    design = mep.Design(endpoints, corr, follow_up=follow_up, observed=0.9 if len(kinds) > 1 else 1)
    return design.scaled(design.detectable(n, power, test))


def _gap(seed, kinds, n, test="wei-lachin", power=0.8):
    trials = TRIALS // 4 if test == "max-t" else TRIALS
    return _design(kinds, n, test, power).simulate(n, test, n_trials=trials, rng=seed).rejection_rate - power


def _on_frames(seed):
    design = _design(MIXTURE, (50, 50), "wei-lachin")
    return sum(design.model(design.sample(100, rng=seed * 10**6 + i)).fit().reject for i in range(5000))


def power():
    kinds = {name: [(name,), (name,) * 3] for name in KINDS}
    cases = [
        case
        for one, three in kinds.values()
        for case in [*itertools.product([one, three], SIZES), *((one, SIZES[1], "wei-lachin", p) for p in (0.5, 0.9))]
    ]
    gaps = np.reshape(each(_gap, cases), (len(kinds), -1))
    header = ["Endpoint", *(f"{count}, {arms(n)}" for count in ("One", "Three") for n in SIZES)]
    header += [f"One, {arms(SIZES[1])}, power {p}" for p in (0.5, 0.9)]
    tests = ["wei-lachin", "obrien-ols", "hotelling", "alr", "bonferroni", "max-t", "co-primary"]
    by_test = np.reshape(each(_gap, [(MIXTURE, n, test) for n, test in itertools.product(SIZES[:2], tests)]), (2, -1))

    def rows(labels, values):
        return [
            [label, *(f"**{g:+.3f}**" if abs(g) > 0.015 else f"{g:+.3f}" for g in row)]
            for label, row in zip(labels, values, strict=True)
        ]

    on_frames = sum(each(_on_frames, [()] * 2)) / 10_000
    parts = [
        table(header, rows(kinds, gaps)),
        table(["Mixture of four", *tests], rows(map(arms, SIZES[:2]), by_test)),
        f"On 10,000 `sample` frames of that mixture at 50 + 50, `MultiEndpointTest` rejects {on_frames:.3f}.",
    ]
    missed = [f"power: {gap}" for gap in [*gaps.ravel(), *by_test.ravel(), on_frames - 0.8] if abs(gap) > 0.015]
    return Study("\n\n".join(parts), missed)
