"""Agreement with R, and with the tables of the papers."""

import itertools
from collections import Counter

import numpy as np
import pandas as pd
from scipy import linalg, stats

import mep
from tests.global_tests.test_statistics import CONSTANTS
from tests.reference import guh
from tests.reference.test_from_r import CASES, differences
from tests.trials import within_error
from tests.validation.harness import Study, each, table

TRIALS = 40_000


def with_r():
    errors = {case["name"]: differences(case) for case in CASES}
    groups = {"core": "Least squares and GLM", "events": "Cox and logrank", "ranks": "Mann-Whitney", "gee": "GEE"}
    rows = []
    for topic, label in groups.items():
        own = np.array([errors[case["name"]] for case in CASES if case["topic"] == topic])
        rows.append([label, len(own), *(f"{error:.0e}" for error in own.max(0)[[0, 1, 3]])])
    header = ["Models", "Cases", "Effects, in standard errors", "Covariances, as correlations", "Max-t p-values"]
    return Study(table(header, rows), [case["name"] for case in CASES if max(errors[case["name"]][:3]) > case["rtol"]])


def _numbers(text):
    return [float(word) for word in text.split()]


# Tamhane and Logan (2002): 10, 30 and 50 degrees of freedom by 2 to 10 endpoints.
CHI_BAR = _numbers(".0940 .1835 .3550 .6285 .9135 .0646 .0832 .1066 .1507 .2015 .0588 .0660 .0830 .0997 .1188")
F_BAR = _numbers(".0497 .0449 .0464 .0505 .0503 .0513 .0482 .0476 .0447 .0444 .0507 .0479 .0510 .0464 .0445")
UNEQUAL = _numbers("""
.0506 .0487 .0536 .0486 .0535 .0562 .0501 .0500 .0530 .0468 .0463 .0509 .0486 .0500 .0481 .0453 .0478 .0512
.0512 .0460 .0466 .0460 .0493 .0444 .0458 .0477 .0500 .0501 .0500 .0575 .0449 .0476 .0479 .0474 .0479 .0546
.0479 .0482 .0469 .0525 .0572 .0538 .0473 .0490 .0499 .0450 .0509 .0463""")
# Logan and Tamhane, Tables 1 and 2; the last four powers are those of their text.
OLS_SIZE = _numbers("""
.048 .051 .047 .049 .049 .051 .048 .050 .050 .052 .052 .047 .050 .047 .051 .047 .049 .050 .048 .053
.051 .048 .046 .051 .051 .052 .050 .052 .052 .050 .049 .049 .050 .050 .053 .054 .047 .051 .050 .051
.049 .052 .049 .047 .052 .051 .052 .051 .049 .053""")
OLS_POWER = _numbers("""
.255 .245 .412 .398 .643 .632 .874 .870 .911 .909 .995 .994 .991 .990 1 1 .908 .905 .995 .995
.152 .147 .164 .158 .349 .341 .373 .370 .601 .596 .635 .635 .812 .811 .847 .846 .599 .595 .628 .626
.899 .739 .405 .268""")


def _rate(seed, benefit, sd, corr, n, test, options):
    return mep.Design.means(benefit, sd, corr).simulate(n, test, n_trials=TRIALS, rng=seed, **options).rejection_rate


def _tables():
    grid = list(itertools.product((10, 30, 50), (2, 4, 6, 8, 10)))
    for label, printed, inference in (("chi-bar-squared", CHI_BAR, "asymptotic"), ("F-bar", F_BAR, "approximate")):
        yield (
            f"Tamhane and Logan, ALR size by {label}",
            printed,
            [([0] * k, 1, 0, df + 2, "alr", {"inference": inference}) for df, k in grid],
        )
    cases = [
        (
            [0] * k,
            {"treated": np.sqrt(np.repeat([4, second], k // 2)), "control": 1},
            {"treated": a, "control": b},
            2 * n,
            "alr",
            {"cov_type": "HC2"},
        )
        for b, a, second, n, k in itertools.product((0, 0.5), (0, 0.5), (4, 2), (50, 30, 20), (4, 8))
    ]
    yield "Tamhane and Logan, ALR size with unequal covariances", UNEQUAL, cases
    sizes = [(5, 5), (10, 10), (15, 15), (20, 20), (25, 25), (5, 10), (5, 15), (5, 20), (10, 15), (10, 20)]
    yield (
        "Logan and Tamhane, Table 1 (OLS size)",
        OLS_SIZE,
        [([0] * k, 1, 0, n, "obrien-ols", {}) for n in sizes for k in (2, 4, 6, 8, 10)],
    )
    effects = [[0.4, 0, 0, 0], [0.4, 0.4, 0, 0], [0.4, 0.4, 0.4, 0], [0.4] * 4, [0.4, 0.4, 0.2, 0.2]]
    tests = ("obrien-ols", "lauter")
    cases = [
        (np.repeat(e, r), 1, rho, 100, test, {}) for rho in (0, 0.5) for e in effects for r in (1, 2) for test in tests
    ]
    cases += [([2, 2, 0, 0, 0, 0, 0, 0], 1, rho, 20, test, {}) for rho in (0, 0.5) for test in tests]
    yield "Logan and Tamhane, Table 2 and text (OLS and SS power)", OLS_POWER, cases


def tamhane():
    rows, missed = [], []
    for label, printed, cases in _tables():
        pairs = list(zip(each(_rate, cases), printed, strict=True))
        far = [(ours, theirs) for ours, theirs in pairs if not within_error(ours, theirs, TRIALS, 10_000, 0.0005)]
        rows.append([label, len(pairs), len(pairs) - len(far), f"{max(abs(a - b) for a, b in pairs):.4f}"])
        missed += [f"{label}: {pair}" for pair in far]
    constants = [
        (mep.ALR.critical_value(k, df), float(c)) for df, row in CONSTANTS.items() for k, c in enumerate(row.split(), 2)
    ]
    worst = max(abs(ours - printed) for ours, printed in constants if printed < 100)
    large = ", ".join(f"{ours:,.1f} for {printed:,g}" for ours, printed in constants if printed > 100)
    text = f"\n\nOf the 36 ALR critical constants, 33 agree to {worst:.3f}; the three largest are {large}."
    return Study(table(["Table", "Cells", "Within Monte Carlo error", "Largest difference"], rows) + text, missed)


def _wu(seed, mean, corr):
    rng, names = np.random.default_rng(seed), list("abcdefgh")
    tests = ["hotelling", *map(mep.Shrinkage, ("identity", "autoregressive", "compound-symmetric"))]
    frames = (pd.DataFrame(rng.multivariate_normal(mean, corr, 20), columns=names) for _ in range(2000))
    models = (mep.MultiEndpointTest("~ 1", frame, names) for frame in frames)
    return np.mean([[model.fit(test, n_resamples=499, rng=rng).reject for test in tests] for model in models], axis=0)


def wu():
    squares = np.arange(1, 9) ** 2
    means = {"equal": np.full(8, 0.4), "rising": 0.4 * squares / squares.mean()}
    corrs = {"compound symmetric": np.where(np.eye(8), 1, 0.3), "autoregressive": linalg.toeplitz(0.3 ** np.arange(8))}
    powers = each(_wu, itertools.product(means.values(), corrs.values()))
    rows = [[*labels, *own] for labels, own in zip(itertools.product(means, corrs), powers, strict=True)]
    missed = [f"Wu: {row}" for row in rows if min(row[3:]) <= row[2]]
    return Study(table(["Effects", "Correlation", "Hotelling", "S1", "S2", "S3"], rows), missed)


def _failure_rates(rng, cell, cutoffs, subjects):
    """Simulate subjects one by one, without mep; both arms share the noise, so their difference is precise."""
    k = len(cell.benefit)
    corr = np.where(np.eye(k), 1, cell.corr) if np.ndim(cell.corr) == 0 else cell.corr
    failed = np.zeros((len(cutoffs), 2))
    for _ in range(subjects // 10**6):
        values = rng.standard_normal((10**6, k)) @ np.linalg.cholesky(corr).T
        failed += [[(values - shift > c).any(1).sum() for shift in (cell.benefit, 0)] for c in cutoffs]
    return failed / subjects


def _simulated_power(rng, cell, n, cutoffs):
    """Give the two-sided power at n an arm: from a million trials, or for a composite from simulated failure rates."""
    if cell.procedure == "composite":
        rates = _failure_rates(rng, cell, cutoffs, 10**7)
        common, difference = rates.mean(1), rates[:, 1] - rates[:, 0]
        critical, sd = 1.959964 * np.sqrt(2 * common * (1 - common) / n), np.sqrt((rates * (1 - rates)).sum(1) / n)
        return stats.norm.sf(critical, difference, sd) + stats.norm.cdf(-critical, difference, sd)
    k = len(cell.benefit)
    z = rng.multivariate_normal(cell.benefit * np.sqrt(n / 2), cell.corr, 10**6)
    if cell.procedure == "bonferroni":
        return [np.mean(np.abs(z).max(1) > stats.norm.isf(0.025 / k))]
    if cell.procedure == "hotelling":
        return [np.mean((z @ np.linalg.inv(cell.corr) * z).sum(1) > stats.chi2.isf(0.05, k))]
    weights = np.ones(k) if cell.procedure == "obrien-ols" else np.linalg.solve(cell.corr, np.ones(k))
    return [np.mean(np.abs(z @ weights) > 1.959964 * np.sqrt(weights @ cell.corr @ weights))]


def _evidence(seed, cell):
    """Give the simulation's verdict in words, and whether it bears mep out."""
    rng = np.random.default_rng(seed)
    if cell.quantity in ("treated", "control"):
        rate = _failure_rates(rng, cell, [cell.cutoffs], 10**7)[0, int(cell.quantity == "control")]
        return f"rate {rate:.3f}", abs(rate - cell.ours) < 0.001
    if cell.quantity == "cutoff":
        printed, ours = _simulated_power(rng, cell, 100, [float(cell.printed) * guh.DELTA, cell.ours * guh.DELTA])
        return f"power {printed:.3f} at the printed cutoff, {ours:.3f} at ours", ours > printed - 0.003
    if cell.quantity == "size":
        sizes = round(float(cell.printed)), round(cell.ours)
        printed, ours = (_simulated_power(np.random.default_rng(seed), cell, n, [cell.cutoffs])[0] for n in sizes)
        return f"power {printed:.3f} at the printed size, {ours:.3f} at ours", abs(ours - 0.8) < 0.015
    power = _simulated_power(rng, cell, 100, [cell.cutoffs])[0]
    if cell.quantity == "ratio":
        k = len(cell.benefit)
        gls = guh.Cell("", "", "0", "power", cell.benefit, np.where(np.eye(k), 1, cell.corr), "obrien-gls")
        ratio = power / _simulated_power(rng, gls, 100, None)[0]
        return f"ratio {ratio:.3f}", abs(ratio - cell.ours) < 0.015
    return f"power {power:.3f}", abs(power - cell.ours) < 0.003


def guh_tables():
    cells = [cell for entry in guh.CHAPTER_2 for cell in guh.chapter_2_cells(entry)]
    power = max(abs(ours - right) for name, ours, _, right, _ in cells if name not in guh.SIZE_TABLES)
    size = max(
        0 if ours == right else abs(ours / right - 1) for name, ours, _, right, _ in cells if name in guh.SIZE_TABLES
    )
    later = list(guh.later_cells())
    wrong = [cell for cell in later if not cell.agrees]
    verdicts = each(_evidence, [(cell,) for cell in wrong])
    totals, off = Counter(cell.table for cell in later), Counter(cell.table for cell in wrong)
    rows = [
        [cell.table, cell.label, cell.printed, f"{cell.ours:,.0f}" if cell.quantity == "size" else cell.ours, verdict]
        for cell, (verdict, _) in zip(wrong, verdicts, strict=True)
    ]
    parts = [
        f"All {len(cells):,} cells of Tables 2.1, 2.2 and 2.4 to 2.9 agree with an independent recomputation, "
        f"to {power:.0e} in power and {size:.3%} in size; "
        f"{sum(not cell[-1] for cell in cells)} of them are printed otherwise.",
        table(
            ["Table", *totals],
            [["Cells", *totals.values()], ["Agree with print", *(totals[t] - off[t] for t in totals)]],
        ),
        "<details><summary>The cells that differ, each checked by simulation</summary>\n\n"
        + table(["Table", "Cell", "Printed", "mep", "Simulation"], rows)
        + "\n\n</details>",
    ]
    missed = [f"Guh: {row}" for row, (_, agrees) in zip(rows, verdicts, strict=True) if not agrees]
    return Study("\n\n".join(parts), missed + ["Guh, chapter 2"] * bool(power > 0.002 or size > 0.005))
