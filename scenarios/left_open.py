"""A clause that its standard leaves open, and that a report lists as skipped."""

from .procedure import Procedure, Table, no_calls


class Parameters(Table):
    reason: str = "the clause is for further study"


LEFT_OPEN = Procedure(
    no_calls,
    lambda *_: [],
    (frozenset(),),
    frozenset(),
    parameters=Parameters,
    why_unfit=lambda _, given: Parameters(**given).reason,
)
