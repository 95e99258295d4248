"""A stream of video from a server to a player (TS 103 189 6.2)."""

from typing import Literal

import numpy as np

from ...analysis import SignalError
from ...profiles.profile import REFERENCE
from ..bench import Call, Recording, VideoBench
from ..procedure import Context, Procedure, Recordings, Setup, no_calls
from ..results import Findings, Plot, Result
from .network import NETWORK_VALUES, NetworkParameters, add_logged
from .pictures import PICTURE_VALUES, add_pictures
from .stand_ins import OWN_PLAYER, withhold_pass

TRIGGERS = "Trigger points: from the player's first request to the arrival of the first RTP packet."

_REPEATS, _APART_S, _MINUTES, _FEWEST_CONTENTS, _LEAST_S = 2, 12.06, 2, 3, 10.0
_SUMMED = ("frozen_frames", "freezes", "skipped_frames")


class Parameters(NetworkParameters):
    finds: Literal["quality", "access", "network"] = "quality"

    def gives(self) -> frozenset[str]:
        if self.finds == "network":
            return NETWORK_VALUES
        return frozenset(PICTURE_VALUES if self.finds == "quality" else ["access_time_ms"])


async def measure(player: VideoBench, setup: Setup) -> Recordings:
    finds = setup.read(Parameters).finds
    names, recordings = list(player.contents), {}
    streams = {
        "quality": [(f"{name} {turn}", name, 0.0) for name in names for turn in range(1, _REPEATS + 1)],
        "access": [(f"request-{number}", names[0], 1.0) for number in range(1, setup.calls + 1)],
        "network": [("stream", names[len(names) // 2], 60.0 * _MINUTES)],
    }
    # Each stream meets another part of the profile.
    for index, (name, content, length_s) in enumerate(streams[finds]):
        call = Call(name, length_s, profile_start_s=-index * _APART_S, settings={"content": player.contents[content]})
        recordings[name] = await player.stream(call, content, keeps_pictures=finds == "quality")
    return recordings


def _of_one_stream(made: Recording, context: Context) -> Findings:
    found = Findings()
    try:
        if "shown" not in made.video:
            raise SignalError
        add_pictures(found, sent := made.video["sent"], made.video["shown"], context.video_scorer)
        found.caveats += ["a video is shorter than 10 s"] * (len(sent.frames) * sent.frame_s < _LEAST_S - 0.01)
    except SignalError:
        for name in PICTURE_VALUES:
            found.add(name, None, f"the video of {made.call.name} did not come through")
    return found


def _add_quality(found: Findings, calls: list[Recording], context: Context) -> None:
    streams = [_of_one_stream(made, context) for made in calls]
    for name in PICTURE_VALUES:
        values = np.array([stream.values[name] for stream in streams], float)
        reason = next((stream.reasons[name] for stream in streams if name in stream.reasons), None)
        found.add(name, None if reason else int(values.sum()) if name in _SUMMED else values.mean(), reason)
        if name in ("psnr_db", "ssim", "dmos") and not np.isnan(values).all():
            found.add_array(f"stream_{name}", values, reason)
    found.inapplicable |= set() if context.video_scorer else {"dmos"}
    contents = dict.fromkeys(str(made.call.settings["content"]) for made in calls)
    found.notes.append(f"The contents, each twice and in this order: {'; '.join(contents)}.")
    found.caveats += [caveat for stream in streams for caveat in stream.caveats]
    found.caveats += ["there are fewer than three kinds of content"] * (len(contents) < _FEWEST_CONTENTS)
    found.caveats += ["PSNR and SSIM stand in for PEVQ"] * (not context.video_scorer)
    for plots in zip(*(stream.plots for stream in streams if stream.plots), strict=True):
        starts_s = np.cumsum([0, *(plot.x[-1] + 1 for plot in plots)])
        x = np.concatenate(
            [np.append(plot.x + start_s, np.nan) for plot, start_s in zip(plots, starts_s, strict=False)]
        )
        y = np.concatenate([np.append(plot.y, np.nan) for plot in plots])
        found.plots.append(Plot("", "Time through the streams, s", plots[0].y_title, x, y))


def _add_access(found: Findings, calls: list[Recording]) -> None:
    times_ms, reason = np.array([made.rig.setup_ms for made in calls], float), "no packet of the stream arrived"
    found.add("access_time_ms", None if np.isnan(times_ms).all() else float(np.nanmean(times_ms)), reason)
    found.add_array("access_times_ms", times_ms, reason)
    found.notes.append(TRIGGERS)
    found.plots.append(Plot("", "Request", "Access time, ms", 1.0 + np.arange(len(calls)), times_ms))


def evaluate(recordings: Recordings, context: Context) -> list[Result]:
    parameters, calls, found = context.read(Parameters), list(recordings.values()), Findings()
    if not calls:
        return []
    if parameters.finds == "quality":
        _add_quality(found, calls, context)
    elif parameters.finds == "access":
        _add_access(found, calls)
    else:
        add_logged(found, calls[0].packets, np.inf, parameters)
    withhold_pass(found, parameters.gives(), OWN_PLAYER)
    found.caveats.append(OWN_PLAYER)
    return [found.result(REFERENCE, None)]


VIDEO = Procedure(
    no_calls,
    evaluate,
    (frozenset(),),
    NETWORK_VALUES | {*PICTURE_VALUES, "access_time_ms"},
    takes_profiles=True,
    parameters=Parameters,
    measure_video=measure,
    gives=Parameters.gives,
)
