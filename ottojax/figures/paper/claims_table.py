"""The table of the paper's claims, as Markdown and CSV."""

from ottojax import engines
from ottojax.figures.paper.claims import LIMIT, ROUNDING, Claim, measure
from ottojax.figures.recipe import Columns, Recipe, markdown_table

_INTRODUCTION = f"""# The paper's claims, measured

S is the optimised T\\*/(τ_h + τ_c). An exponent is the slope of a straight line fitted on logarithmic axes,
and a limit is the value at the point given. An equality holds if it is met within {LIMIT:.1%}, or within
{ROUNDING:g} where the paper's value is zero. `optimize_physical` has the symmetry built in, and `minimize`
checks it without that knowledge.
"""


def _row(claim: Claim) -> list[str]:
    paper = f"{claim.relation} {claim.paper:.7g}".removeprefix("= ")
    cells = [engines.get(claim.engine).title, claim.quantity, claim.where, paper, f"{claim.measured:.7g}"]
    return [*cells, "yes" if claim.holds else "**no**", *filter(None, [claim.condition])]


def _markdown(groups: dict[str, list[Claim]]) -> str:
    text = _INTRODUCTION
    for title, claims in groups.items():
        header = ["Engine", "Quantity", "Measured at", "Paper", "This run", "Holds"]
        header += ["Condition"] if claims[0].condition else []
        text += f"\n## {title}\n\n{markdown_table(header, map(_row, claims))}"
    return text


def _tables(groups: dict[str, list[Claim]]) -> dict[str, Columns]:
    rows = [
        {"group": title, **claim._asdict(), "holds": claim.holds}
        for title, claims in groups.items()
        for claim in claims
    ]
    return {"": {column: [row[column] for row in rows] for column in rows[0]}}


def _remark(groups: dict[str, list[Claim]]) -> str:
    claims = [claim for group in groups.values() for claim in group]
    failed = [claim for claim in claims if not claim.holds]
    excused = sum(bool(claim.condition) for claim in failed)
    held, wrong = len(claims) - len(failed), len(failed) - excused
    return f"{held} checks hold, {excused} need a condition that the paper omits, {wrong} fail"


# Its exponents are fitted to small differences, which keep about five digits.
CLAIMS = Recipe(measure, tables=_tables, markdown=_markdown, remark=_remark, rounding=2e-5)
