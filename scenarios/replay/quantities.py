"""The values of a result whose trace was placed on speech."""

from ..quantity import Quantity

EVENTS = "trace_events"
"""Every result of a placed trace has this value, and no other result does."""

QUANTITIES = {
    EVENTS: Quantity("Events in the trace", "", "runs of lost or clearly late frames, with 0.5 s of calm between two"),
    "trace_events_played": Quantity("Events played", "", "those in the counted sentences; a loop adds none"),
    "trace_events_on_speech": Quantity("Events that met speech", "", "half of their frames, or 0.2 s, fell on speech"),
    "trace_played_percent": Quantity("Share of the trace played", "%", "its distinct frames, over all", digits=0),
}
