"""Signs of flaws that no option has declared: stars, removed rows, other redshifts and flags.

`catalogs/columns/label_hints.py` tells from their names which columns are worth examining.
"""

import shlex
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
from scipy.special import bdtrc, ndtr

from cdesb_dask.labels.kernel import MIN_PAIRS
from cdesb_dask.labels.redshifts import Labels
from cdesb_dask.numerics.risk import weight_shares
from cdesb_dask.training.left_out import LabeledGalaxies
from cdesb_dask.training.pools import Pool
from cdesb_dask.verdict.findings import Finding
from cdesb_dask.verdict.thresholds import (
    FEWEST_STARS,
    FEWEST_STARS_SHARE,
    FLAG_EXCESS_SIGMAS,
    MOST_FLAG_VALUES,
    STELLAR_REDSHIFT,
    SUSPECTED_SHARE,
    TAIL_PROBABILITY,
    TOLERATED_DISAGREEMENT,
    TOLERATED_DISTORTION,
    TOLERATED_FLAG_EXCESS,
)

# The parts of the spectra, from either end of a flag with many values, that are tested together.
_END_SHARES = (0.05, 0.1, 0.25, 0.5)


@dataclass(frozen=True)
class RedshiftColumn:
    """A column of the labeled catalogue that holds redshifts.

    Attributes
    ----------
    name : str
    redshift : (n,) array
        NaN where there is none.
    is_named_spectroscopic, is_named_inexact : bool
        What its name suggests, as "z_spec" or "z_phot" do. Both may be false.
    """

    name: str
    redshift: np.ndarray
    is_named_spectroscopic: bool
    is_named_inexact: bool


def star_findings(
    column: str, raw_redshift: np.ndarray, is_trained_on: np.ndarray
) -> list[Finding]:
    """Return a finding if many stars are trained on. `raw_redshift` is (n,), as in the file."""
    is_star = _are_stars(raw_redshift)
    n_trained_on = (is_star & is_trained_on).sum()
    if n_trained_on < max(FEWEST_STARS, FEWEST_STARS_SHARE * is_trained_on.sum()):
        return []
    name = column if column.isidentifier() else f"`{column}`"
    # This keeps the rows whose redshift is 0, a marker or missing: failures, and second redshifts.
    cut = shlex.quote(f"not 0 < abs({name}) < {STELLAR_REDSHIFT}")
    text = (
        f"{is_star.sum():,} labeled rows look like stars, at |z| < {STELLAR_REDSHIFT}, and "
        f"{n_trained_on:,} of them are trained on as galaxies. Unless the survey has "
        f"stars too, add --where {cut}."
    )
    return [Finding("stars", text, needs_action=True)]


@dataclass(frozen=True)
class Removed:
    """Rows that are left out of a fit, beside those of its rows that have a label.

    is_removed: (n,) which of the `galaxies` are left out.
    where: the cut of --where, if any.
    is_on_spectra: whether that cut is on the redshift or its quality. Any other may be one that
        the survey shares, such as a size, and is then right.
    """

    galaxies: LabeledGalaxies
    is_removed: np.ndarray
    where: str | None
    is_on_spectra: bool

    @staticmethod
    def find(
        galaxies: LabeledGalaxies,
        is_used: np.ndarray,
        is_suspect: np.ndarray,
        raw_redshift: np.ndarray,
        where: str | None,
        is_on_spectra: bool,
    ) -> "Removed | None":
        """Return a catalogue's suspect rows, stars apart, if they are enough to matter."""
        is_removed = is_suspect & ~_are_stars(raw_redshift)
        is_examined = is_removed | (is_used & ~galaxies.labels.failed)
        if is_removed[is_examined].mean() <= SUSPECTED_SHARE:
            return None
        return Removed(galaxies[is_examined], is_removed[is_examined], where, is_on_spectra)

    def finding(self, distortion: float) -> Finding:
        """`distortion` is the KS distance by which the densities seem to be off without them."""
        n_unlabeled = int((self.is_removed & self.galaxies.labels.failed).sum())
        n_cut = int(self.is_removed.sum()) - n_unlabeled
        is_harmful = distortion > TOLERATED_DISTORTION
        if n_cut > n_unlabeled:
            text = (
                f"--where removes {n_cut:,} rows that have a redshift. As far as that follows "
                f"redshift, the densities are off by a KS distance of about {distortion:.3f}."
            )
            failed, secure = (shlex.quote(cut) for cut in (f"not ({self.where})", f"{self.where}"))
            remedy = (
                f"Replace --where by --failed {failed} or, if most of those redshifts are right, "
                f"by --secure {secure}."
            )
            obstacle = "--where seems to remove galaxies by their redshift"
            if not self.is_on_spectra:
                obstacle = ""
                remedy += " If the survey is cut in the same way, say so with --unlabeled-where."
            needs_action = is_harmful
        else:
            text = (
                f"{n_unlabeled:,} labeled rows have no redshift. If they are failed spectra, the "
                f"densities are off by a KS distance of about {distortion:.3f}."
            )
            obstacle = "rows without a redshift may be failed spectra, and would bias them"
            remedy = (
                "Name the failed spectra with --failed, and remove from the file any rows that "
                "were never observed."
            )
            needs_action = True
        return Finding(
            "failed",
            f"{text} {remedy}" if needs_action else text,
            obstacle=obstacle if is_harmful else "",
            needs_action=needs_action,
            remedy=remedy,
            distortion=distortion,
        )


def other_redshift_findings(
    label: RedshiftColumn, other: RedshiftColumn, is_trained_on: np.ndarray
) -> list[Finding]:
    """Return a finding if an unused column holds the real spectra, or could fill in for them."""
    has_label = np.isfinite(label.redshift)
    has_other = np.isfinite(other.redshift)
    # Spectra are scarcer than estimates, so a sparse column of a neutral name may hold them.
    is_sparse = 2 * has_other.sum() < has_label.sum()
    seems_spectroscopic = other.is_named_spectroscopic or (is_sparse and not other.is_named_inexact)
    residual = np.log1p(other.redshift) - np.log1p(label.redshift)
    residual = residual[is_trained_on & has_label & has_other]
    disagrees = len(residual) >= MIN_PAIRS and np.median(np.abs(residual)) > TOLERATED_DISAGREEMENT
    if seems_spectroscopic and not label.is_named_spectroscopic and disagrees:
        text = (
            f"'{label.name}' is taken as exact, but disagrees with '{other.name}'. If that holds "
            f"the spectra, pass --redshift {other.name} --second-redshift {label.name}."
        )
        obstacle = f"'{label.name}' seems to be inexact"
        remedy = f"Pass --redshift {other.name} --second-redshift {label.name}."
        return [Finding("second", text, obstacle=obstacle, remedy=remedy)]

    n_only_other = (has_other & ~has_label).sum()
    if n_only_other >= MIN_PAIRS:
        text = (
            f"{n_only_other:,} rows with no spectroscopic redshift have one in '{other.name}'. If "
            f"it comes from more data than these bands, use it with --second-redshift {other.name}."
        )
        return [Finding("second", text, needs_action=True)]
    return []


def quality_flag_findings(
    flags: Mapping[str, np.ndarray], labels: Labels, tested: Pool, pit: np.ndarray
) -> Iterator[Finding]:
    """Test whether a flag marks wrong spectra among those that are taken as secure.

    Right redshifts lie in the tails of their densities equally often, whatever their flag. `flags`
    have a value for each row of the catalogue, and `pit` one for each `tested` galaxy. Unless
    --secure is given already, every flag that varies suggests it.
    """
    has_spectrum = labels.exact[labels.positions(tested.rows)]
    is_in_tails = np.abs(pit[has_spectrum] - 0.5) > (1 - TAIL_PROBABILITY) / 2
    shares = weight_shares(tested.weight)[has_spectrum]
    for name, column in flags.items():
        flag = column[tested.rows[has_spectrum]]
        if len(np.unique(flag)) < 2:
            continue
        if which := _suspect_values(flag, is_in_tails, shares):
            obstacle = f"the spectra with {which} '{name}' seem often to be wrong"
            remedy = f"Give --secure a cut on '{name}' that they fail."
            text = f"'{name}' looks like a quality flag, and {obstacle}. {remedy}"
            yield Finding("doubtful", text, obstacle=obstacle, remedy=remedy)
        elif not labels.doubtful.any():
            text = (
                f"'{name}' looks like a quality flag. If some spectra may be wrong, name the "
                "others with --secure."
            )
            yield Finding("doubtful", text, needs_action=True)


def _suspect_values(flag: np.ndarray, is_in_tails: np.ndarray, shares: np.ndarray) -> str:
    """Say which values of a flag are too often in the tails, if any. All arguments are (n,).

    Many values may each be too rare to tell. They are then also grouped by their whole part, by
    its last digit, which is the grade in flags such as 13.5, and by ranges from either end.
    """
    groupings = {"the values": flag}
    ranges = {}
    if flag.dtype.kind in "fiu" and len(np.unique(flag)) > MOST_FLAG_VALUES:
        flag = np.where(np.isfinite(flag), flag, np.nan)
        groupings["the whole parts"] = np.floor(flag)
        groupings["the units digits"] = np.floor(np.abs(flag)) % 10
        for share in _END_SHARES:
            low, high = np.nanquantile(flag, [share, 1 - share], method="nearest")
            ranges[f"values up to {low:g} of"] = flag <= low
            ranges[f"values from {high:g} of"] = flag >= high

    suspects = {}
    for words, grades in groupings.items():
        values, group = np.unique(grades, return_inverse=True)
        if (has_excess := _have_excess(group, is_in_tails, shares)).any():
            names = (repr(value).removesuffix(".0") for value in values[has_excess].tolist())
            suspects[f"{words} {', '.join(names)} of"] = has_excess[group]
    for words, in_range in ranges.items():
        if _have_excess(in_range.astype(int), is_in_tails, shares)[1]:
            suspects[words] = in_range
    # The best description is the one that goes most closely with lying in the tails.
    return max(
        suspects, key=lambda words: np.corrcoef(suspects[words], is_in_tails)[0, 1], default=""
    )


def _have_excess(group: np.ndarray, is_in_tails: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Return which groups are in the tails more often than the rest, by enough to matter.

    Significance is that of the two-proportion z-test. That overrates small groups, so among many
    groups the exact binomial test must agree. All arguments are (n,), and groups count from 0.
    """
    size = np.bincount(group)
    n_in_tails = np.bincount(group[is_in_tails], minlength=len(size))
    with np.errstate(divide="ignore", invalid="ignore"):  # a group may have no rows, or all
        rate_of_rest = (is_in_tails.sum() - n_in_tails) / (len(group) - size)
        excess = n_in_tails / size - rate_of_rest
        variance = TAIL_PROBABILITY * (1 - TAIL_PROBABILITY) * (1 / size + 1 / (len(group) - size))
    is_significant = excess > FLAG_EXCESS_SIGMAS * np.sqrt(variance)
    if len(size) > MOST_FLAG_VALUES:
        is_significant &= bdtrc(n_in_tails - 1, size, rate_of_rest) < ndtr(-FLAG_EXCESS_SIGMAS)
    # Several rare values may matter only together.
    harm = np.sum(excess * np.bincount(group, shares), where=is_significant)
    return is_significant & (harm > TOLERATED_FLAG_EXCESS)


def _are_stars(raw_redshift: np.ndarray) -> np.ndarray:
    """A redshift of exactly 0 marks an unknown one, and not a star's."""
    return (np.abs(raw_redshift) < STELLAR_REDSHIFT) & (raw_redshift != 0)
