"""A verdict's first lines: what may be relied on, what may not, and the one thing to do next."""

import logging
from operator import itemgetter

from cdesb_dask.diagnostics.tails import OUTSIDE_PROBABILITY
from cdesb_dask.verdict import rules
from cdesb_dask.verdict.grounds import chance_margin
from cdesb_dask.verdict.summary import (
    Doubt,
    Evidence,
    Level,
    Verdict,
    is_self_test,
    label_findings,
    obstacle_findings,
)
from cdesb_dask.verdict.thresholds import SHARE_TO_HOLD, TOLERATED_DISTANCE
from cdesb_dask.verdict.wording import percent

_CAUSES = {
    "fails_together": "taken together, they fail the calibration tests",
    "too_few": "too few galaxies were tested to tell whether they hold",
    "unbalanced": "even when weighted, the labeled galaxies differ from the catalogue",
}


def in_brief(verdict: Verdict) -> str:
    """Return a verdict's first lines, for a log. That of an earlier release has only a headline."""
    if "next_step" not in verdict:
        return verdict["headline"]
    return f"{verdict['headline']} {verdict['limits']} Next: {verdict['next_step']}"


def log_level(verdict: Verdict) -> int:
    return logging.INFO if verdict["level"] == "holds" else logging.WARNING


def headline(evidence: Evidence, level: Level, doubts: list[Doubt]) -> str:
    """Say what may be relied on."""
    share = rules.passing_share(evidence)
    disowned = evidence["grounds"]["disowned"]
    if not share:
        causes = [finding["obstacle"] for finding in obstacle_findings(evidence)]
        if disowned in _CAUSES and any(doubt["name"] == disowned for doubt in doubts):
            causes.append(_CAUSES[disowned])
        elif level == "fails":
            causes.append("they fail the calibration tests")
        return f"Do not rely on these densities: {'; '.join(causes) or 'no test speaks for them'}."

    extent = percent(share) if level in ("holds", "partly") else f"only {percent(share)}"
    how = "roughly " if rules.is_rough(evidence) else ""
    tested = percent(rules.evidence_shares(evidence)["tested"])
    return (
        f"You may rely {how}on the densities of {extent} of {_the_galaxies(evidence)}, "
        f"and {tested} are tested directly."
    )


def limits(evidence: Evidence, doubts: list[Doubt]) -> str:
    """Say what may not be relied on."""
    grounds = evidence["grounds"]
    share = rules.passing_share(evidence)
    sentences = []
    if share and doubts:
        chief = max(doubts, key=itemgetter("share"))
        rest = percent(1 - share)
        if len(doubts) > 1:
            rest += f", with {percent(chief['share'])} under the chief doubt"
        sentences += [f"Do not rely on the rest ({rest}).", chief["reason"]]
    elif doubts:
        sentences.append("No galaxy passes, so the densities serve for a rough look at most.")
    if share and rules.is_rough(evidence):
        error = max(grounds["bound"], grounds["outside"] - OUTSIDE_PROBABILITY)
        sentences.append(
            f"Even for those that pass, a probability may be off by up to {error:.2f}, where "
            f"{TOLERATED_DISTANCE} is tolerated."
        )
    if is_self_test(evidence):
        sentences.append(
            "The verdict speaks only for galaxies like the labeled ones, and not for a survey "
            "that is fainter or measured differently."
        )
    return " ".join(sentences) or "No galaxy is in doubt."


def next_step(evidence: Evidence, level: Level, doubts: list[Doubt]) -> str:
    """Name the remedy for whatever weighs most."""
    if obstacles := obstacle_findings(evidence):
        return obstacles[0]["remedy"]
    if is_self_test(evidence):
        return "Fit again with the galaxies that need redshifts as the unlabeled catalogue."
    if level == "holds":
        if evidence["kind"] == "assessment" or not doubts:
            return "Nothing needs doing."
        return "Keep the galaxies that cdesb_dask.trusted selects."
    findings = label_findings(evidence)
    if rules.passing_share(evidence) < SHARE_TO_HOLD:
        doubt = max(doubts, key=itemgetter("share"))
        short_grid = [finding for finding in findings if finding["topic"] == "grid"]
        if short_grid and doubt["name"] in rules.FAILING_DOUBTS:
            return short_grid[0]["remedy"]
        return doubt["advice"]
    # The densities are only rough. Chance is to blame, unless a finding weighs more.
    chief = max(findings, key=itemgetter("distortion"), default=None)
    if chief and chief["distortion"] > chance_margin(evidence["grounds"]["size"]):
        return chief["remedy"]
    return "Add exact redshifts of galaxies like the catalogue's, to make the tests sharper."


def _the_galaxies(evidence: Evidence) -> str:
    rows = evidence["catalog"]["rows"]
    if rows <= 1:
        return "the catalogue"
    noun = "galaxies" if evidence["kind"] == "run" else "scored galaxies"
    return f"the {rows:,} {'labeled ' if is_self_test(evidence) else ''}{noun}"
