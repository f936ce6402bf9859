"""The figures of Guh (1997), and mep's for the same designs."""

import json
from pathlib import Path

import numpy as np

import mep

DELTA = 0.396232
OPTIONS = {"alternative": "two-sided", "inference": "asymptotic"}
CHAPTER_2 = json.loads(Path(__file__).with_name("guh_chapter_2.json").read_text())["designs"]
SIZE_TABLES = ("2.2", "2.5", "2.7", "2.9")
ENDPOINTS = (1, 2, 3, 4, 5, 10, 20)


def effects(case, m):
    return DELTA * {"A": np.eye(m)[0], "B": 1 / np.arange(1, m + 1), "C": np.ones(m)}[case]


def chapter_2_cells(entry):
    """Yield table, mep's figure, the printed one, the recomputed one, and whether those two agree."""
    corr = entry["corr"][0]
    if len(entry["corr"]) == 3:
        a, b, c = entry["corr"]
        corr = [[1, a, b], [a, 1, c], [b, c, 1]]
    design = mep.Design.means(effects(entry["case"], entry["m"]), corr=corr)
    for table, test, *figures in entry["cells"]:
        if table in SIZE_TABLES:
            try:
                yield table, design.sample_size(0.8, test, **OPTIONS).unrounded / 2, *figures
            except mep.DataError:  # GLS gives the one effective endpoint no weight
                yield table, np.inf, *figures
        else:
            yield table, design.power(200, test, **OPTIONS), *figures


def _rows(text):
    """Read nine rows, for cases A to C at correlations 0, 0.3 and 0.5."""
    keys = [(case, rho) for case in "ABC" for rho in (0, 0.3, 0.5)]
    lines = text.strip().splitlines()
    return {
        (*key, m): cell
        for key, line in zip(keys, lines, strict=True)
        for m, cell in zip(ENDPOINTS, line.split(), strict=True)
    }


# Cells stay text, so that their printed precision is known.
BEST_CUTOFF = _rows("""
0 0.669 1.316 1.752 2.077 3.016 3.658
0 0.567 1.193 1.564 1.863 2.721 3.481
0 0.443 0.968 1.319 1.582 2.326 2.978
0 0.718 1.372 1.812 2.140 3.086 3.936
0 0.630 1.239 1.648 1.951 2.820 3.588
0 0.514 1.054 1.414 1.749 2.434 3.049
0 0.631 1.238 1.647 1.953 2.844 3.862
0 0.540 1.096 1.467 1.743 2.536 3.241
0 0.422 0.907 1.245 1.640 2.139 2.735
""")
SIZE_AT_ZERO = _rows("""
160 542 1300 2830 5890 195000 200000000
160 651 1630 3300 5930 44400 434000
160 742 1910 3840 6700 40600 267000
160 204 308 495 828 14900 8980000
160 233 358 534 770 3190 19000
160 252 391 571 795 2600 10300
160 110 105 115 139 668 38800
160 125 121 125 133 196 365
160 134 131 133 137 164 216
""")
POWER_AT_ZERO = _rows("""
0.60 0.224 0.121 0.082 0.065 0.051 0.050
0.60 0.194 0.106 0.077 0.065 0.052 0.050
0.60 0.176 0.098 0.074 0.063 0.052 0.053
0.60 0.498 0.356 0.241 0.163 0.056 0.050
0.60 0.448 0.314 0.226 0.172 0.078 0.055
0.60 0.420 0.292 0.215 0.168 0.085 0.059
0.60 0.761 0.782 0.741 0.660 0.191 0.052
0.60 0.706 0.720 0.705 0.678 0.517 0.309
0.60 0.675 0.686 0.679 0.666 0.589 0.477
""")
POWER_AT_BEST = _rows("""
0.60 0.232 0.140 0.104 0.087 0.061 0.053
0.60 0.198 0.114 0.085 0.072 0.055 0.051
0.60 0.178 0.102 0.077 0.067 0.054 0.051
0.60 0.518 0.434 0.370 0.320 0.193 0.116
0.60 0.459 0.353 0.282 0.234 0.130 0.081
0.60 0.426 0.314 0.245 0.201 0.111 0.073
0.60 0.776 0.857 0.902 0.929 0.978 0.995
0.60 0.716 0.767 0.797 0.816 0.863 0.893
0.60 0.681 0.714 0.734 0.750 0.777 0.798
""")
AGAINST_GLS = _rows("""
0.75 0.45 0.38 0.36 0.36 0.43 0.53
0.75 0.48 0.46 0.50 0.56 0.79 0.85
0.75 0.48 0.48 0.55 0.61 0.77 1.02
0.75 0.62 0.52 0.45 0.39 0.26 0.19
0.75 0.62 0.54 0.50 0.48 0.48 0.58
0.75 0.63 0.57 0.54 0.53 0.56 0.66
0.75 0.79 0.86 0.90 0.93 0.98 1.00
0.75 0.76 0.79 0.81 0.83 0.87 0.89
0.75 0.76 0.77 0.78 0.79 0.80 0.82
""")
# Table, case: cutoffs in multiples of DELTA, then power and the failure rates of control and treated.
UNEQUAL_CUTOFFS = {
    ("3.18", "A"): "0 0 0 .12 .88 .84; 0 1 1 .19 .79 .72; 0 1 2 .23 .74 .66; 0 2 2 .29 .69 .60; 0 4 4 .49 .55 .42;"
    "0 6 6 .58 .51 .36; 1 0 0 .09 .84 .80; 2 0 0 .07 .80 .78",
    ("3.19", "B"): "0 0 0 .36 .88 .79; 0 .5 1 .45 .81 .70; 0 2 4 .59 .63 .47; 0 3 4.5 .61 .58 .42; 1 .5 0 .35 .81 .72;"
    "2 1 0 .31 .74 .65; 1 0 0 .33 .84 .75; 4 0 0 .23 .76 .69",
    ("3.20", "C"): "0 0 0 .78 .88 .72; 1.25 1.25 1.25 .857 .72 .51; 1.25 1.25 1.5 .8564 .66 .44;"
    "1 1.25 1.5 .8560 .67 .46; 1.25 2 4 .79 .49 .30",
}
# Effects ("-" leaves an endpoint out), then five powers, then five sizes.
APPLICATIONS = {
    ("4.22", "4.23"): (
        [[1, 0.34, 0.2], [0.34, 1, 0.28], [0.2, 0.28, 1]],
        """.05 .3 .1  .42 .41 .31 .29 .14  228 233 360 399 1030
        0 .3 .1  .41 .45 .26 .24 .12  228 212 455 514 1400
        0 .3 0  .40 .47 .17 .14 .08  232 203 809 1020 2960
        - .3 .1  .47 .46 .42 .42 .23  206 213 251 251 526
        - .3 -  .56 .56 .56 .56 .39  174 174 174 174 277
        .3 .3 .3  .70 .70 .84 .84 .48  125 125 90 90 213""",
    ),
    ("4.26", "4.27"): (
        [[1, 0.72, 0.35, 0.35], [0.72, 1, 0.72, 0.72], [0.35, 0.72, 1, 0.72], [0.35, 0.72, 0.72, 1]],
        """.5 .1 .4 -.1  .93 1.0000 .48 .95 .23  72 23 216 61 530
        .5 .1 .4 .1  .93 1.0000 .64 .991 .68  71 26 145 42 134
        .5 .1 .4 -  .93 1.0000 .79 .99 .54  69 23 103 39 184
        .5 - .4 -  .95 .95 .97 .97 .80  62 63 52 52 99
        .5 - - -  .94 .94 .94 .94 .79  63 63 63 63 102
        .5 .5 .5 .5  .97 .97 .99 .995 .87  61 57 44 38 82""",
    ),
}
PROCEDURES = ("bonferroni", "hotelling", "obrien-ols", "obrien-gls", "composite")


class Cell:
    """One printed figure, with the design behind it, so that a simulation can check it."""

    def __init__(self, table, label, printed, quantity, benefit, corr, procedure="composite", cutoffs=0.0):
        self.table, self.label, self.printed, self.quantity = table, label, printed, quantity
        self.benefit, self.corr, self.procedure, self.cutoffs = np.array(benefit), corr, procedure, cutoffs
        if procedure == "composite":
            design, test = mep.CompositeDesign(benefit, corr, cutoffs=cutoffs), {}
        else:
            design, test = mep.Design.means(benefit, corr=corr), {"test": procedure}
        if quantity == "size":
            self.ours = design.sample_size(0.8, **test, **OPTIONS).unrounded / 2
        elif quantity in ("treated", "control"):
            self.ours = design.probabilities[quantity]
        elif quantity == "cutoff":
            self.ours = design.best_cutoff(200, alternative="two-sided") / DELTA
        else:
            self.ours = float(design.power(200, **test, **OPTIONS))
        if quantity == "ratio":
            self.ours /= mep.Design.means(benefit, corr=corr).power(200, "obrien-gls", **OPTIONS)

    @property
    def agrees(self):
        """Within one unit of the last printed digit; sizes within one subject or 1%; cutoffs within 0.01."""
        printed = float(self.printed)
        if self.quantity == "size":
            return abs(self.ours - printed) <= max(1, 0.01 * printed)
        unit = 0.01 if self.quantity == "cutoff" else 10.0 ** -len(self.printed.partition(".")[2])
        return abs(self.ours - printed) <= unit


def later_cells():
    """Yield the cells of Tables 3.14 to 3.20, 4.22, 4.23, 4.26 and 4.27."""
    for key in BEST_CUTOFF:
        case, rho, m = key
        label, design = f"case {case}, correlation {rho}, {m} endpoints", (effects(case, m), rho)
        best = Cell("3.14", label, BEST_CUTOFF[key], "cutoff", *design)
        yield best
        yield Cell("3.15", label, SIZE_AT_ZERO[key], "size", *design)
        yield Cell("3.16", f"{label}, cutoff 0", POWER_AT_ZERO[key], "power", *design)
        yield Cell("3.16", f"{label}, best cutoff", POWER_AT_BEST[key], "power", *design, cutoffs=best.ours * DELTA)
        yield Cell("3.17", label, AGAINST_GLS[key], "ratio", *design, cutoffs=best.ours * DELTA)
    for (table, case), text in UNEQUAL_CUTOFFS.items():
        for row in map(str.split, text.split(";")):
            cutoffs = DELTA * np.array(row[:3], dtype=float)
            for quantity, printed in zip(("power", "control", "treated"), row[3:], strict=True):
                label = f"cutoffs {', '.join(row[:3])}, {quantity}"
                yield Cell(table, label, printed, quantity, effects(case, 3), 0.0, cutoffs=cutoffs)
    for tables, (corr, text) in APPLICATIONS.items():
        for row in map(str.split, text.splitlines()):
            keep = [k for k in range(len(corr)) if row[k] != "-"]
            design = [float(row[k]) for k in keep], np.array(corr)[np.ix_(keep, keep)]
            for i, printed in enumerate(row[len(corr) :]):
                label = f"effects {', '.join(row[: len(corr)])}, {PROCEDURES[i % 5]}"
                yield Cell(tables[i // 5], label, printed, ("power", "size")[i // 5], *design, PROCEDURES[i % 5])
