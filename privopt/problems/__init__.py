"""A file for each kind of problem: tables in, a certified allocation out."""

from privopt.problems.ads import Ads
from privopt.problems.general import General
from privopt.problems.kind import Kind
from privopt.problems.portfolio import Portfolio
from privopt.problems.transport import Transport

KINDS: dict[str, type[Kind]] = {
    "ads": Ads,
    "transport": Transport,
    "portfolio": Portfolio,
    "general": General,
}
