"""The rig's check on itself."""

from collections.abc import Sequence

import numpy as np

from ..analysis.signal import FloatArray
from ..rtp.clock import Clock
from ..rtp.static_buffer import DEPTH_S
from .bench import Point, Purpose, Recording
from .results import Findings

# One long stall can hide under the 99th percentile, and still empty the device's buffer.
_STALL_TOLERANCES = 40
_MOST_CHANGES = 5


def send_errors_ms(recording: Recording) -> FloatArray:
    """How late each packet left. One that was due and never left is late by the rest of the call."""
    logs = [log for log in (recording.packets, recording.uplink_packets) if log]
    planned_s, actual_s = np.hstack([[log.planned_s, log.actual_s] for log in logs])
    end_s = recording.call.duration_s * Clock(recording.call.clock_ppm).second_s
    return 1000 * np.abs(np.where(np.isnan(actual_s), end_s, actual_s) - planned_s)[planned_s < end_s]


def _send_error_figures_ms(recordings: Sequence[Recording]) -> tuple[float, float]:
    """The 99th percentile and the worst: of the network's packets, or of simulated terminals' if they were later."""
    with_signal = [recording for recording in recordings if not recording.rig.is_downlink_silent]
    network_ms = np.concatenate([np.zeros(0), *map(send_errors_ms, with_signal)])
    terminals_ms = np.concatenate([recording.rig.simulated_send_errors_ms for recording in recordings])
    senders = [errors_ms for errors_ms in (network_ms, terminals_ms) if errors_ms.size]
    p99_ms = max((float(np.percentile(errors_ms, 99)) for errors_ms in senders), default=0.0)
    return p99_ms, max((float(errors_ms.max()) for errors_ms in senders), default=0.0)


def rate_error_ppm(recording: Recording) -> float:
    """How well the rate of the recorded audio is known. The delays cannot show it: they lie on the same line.

    The host's wake-up time wanders over seconds, so more time stamps do not average it out. The rate compares the
    halves of the longest stretch without a gap, and they can differ by as much as the stamps scatter.
    """
    half_s = recording.call.duration_s / (recording.rig.output_gaps + 1) / 2
    return 1000 * (recording.rig.time_base_error_ms or 0.0) / half_s


def check_rig(recordings: Sequence[Recording], tolerance_ms: float, found: Findings) -> str | None:
    """Adds the rig's figures over the calls that a result rests on, and says why it is invalid if it is."""
    p99_ms, worst_ms = _send_error_figures_ms(recordings)
    found.add("send_error_p99_ms", p99_ms)
    found.add("send_error_max_ms", worst_ms)
    rigs = [recording.rig for recording in recordings]
    steal = max((rig.steal_percent for rig in rigs if rig.steal_percent is not None), default=None)
    if steal is not None:
        found.add("steal_percent", steal)
    time_base_ms = max((rig.time_base_error_ms for rig in rigs if rig.time_base_error_ms is not None), default=None)
    if time_base_ms is not None:
        found.add("time_base_error_ms", time_base_ms)
    if gaps := sum(rig.output_gaps for rig in rigs):
        found.notes.append(f"The device's output broke off {gaps} times. The gaps are silence in the recording.")
    if any(rig.buffer_delay_s is not None for rig in rigs):
        _report_reference_buffer(recordings, found)
    clock_ms = max((rig.clock_uncertainty_ms for rig in rigs if rig.clock_uncertainty_ms is not None), default=None)
    if clock_ms is not None:
        found.add("clock_uncertainty_ms", clock_ms)
    if setups_ms := [rig.setup_ms for rig in rigs if rig.setup_ms is not None]:
        found.add("call_setup_times_ms", [*setups_ms])
    _report_modes(recordings, found)
    for recording in recordings:
        found.caveats += recording.call.caveats
        found.settings |= recording.call.settings
        found.notes += [f"In call {recording.call.name}, {remark}." for remark in recording.rig.remarks]

    if held_s := sum(rig.held_s for rig in rigs):
        return f"the device had the call on hold for {held_s:.1f} s, in which it wanted no audio from us and got none"
    if clipped := sum(rig.clipped_samples for rig in rigs):
        return f"{clipped} samples were clipped at the sound card: lower the device's volume or the card's gain"
    if overruns := sum(rig.audio_overruns for rig in rigs):
        return f"the sound card lost audio {overruns} times: raise latency_ms in the bench file, or quieten the host"
    if waits := sum(rig.waiting_writes for rig in rigs):
        return (
            f"the device held its audio back for a late packet {waits} times, so it does not play by a clock of its "
            "own: make it write each block on time, with concealment or silence for what has not come"
        )
    if buffer_fault := next(filter(None, map(_reference_buffer_fault, recordings)), None):
        return buffer_fault
    if p99_ms > tolerance_ms:
        fault = f"the rig sent packets {p99_ms:.2f} ms late at the 99th percentile"
    elif worst_ms > _STALL_TOLERANCES * tolerance_ms:
        fault = f"the rig stalled for {worst_ms:.0f} ms"
    elif time_base_ms and time_base_ms > tolerance_ms:
        fault = f"the recording's time base is uncertain by {time_base_ms:.2f} ms"
    elif clock_ms and clock_ms > tolerance_ms:
        fault = f"the agent's clock is known only to {clock_ms:.2f} ms"
    else:
        return None
    cause = f"; the hypervisor took {steal:.1f} % of the processor's time" if steal and steal >= 0.5 else ""
    return f"{fault} (tolerance {tolerance_ms:g} ms){cause}"


def _report_modes(recordings: Sequence[Recording], found: Findings) -> None:
    """Says where the packets were not in the mode that the call began with."""
    notes = []
    for recording in recordings:
        ours, theirs = recording.rig.sent_modes, recording.rig.received_modes
        if ours and theirs and ours[0][1:] != theirs[0][1:]:
            notes.append(f"We sent {ours[0]}, and the device sent {theirs[0]}.")
        for who, modes in (("we", ours), ("the device", theirs)):
            changes = [f"{mode} at {mode.time_s:.2f} s" for mode in modes[1 : _MOST_CHANGES + 1]]
            more = ", and more" * (len(modes) > _MOST_CHANGES + 1)
            if changes and not recording.call.cues:
                notes.append(f"In call {recording.call.name}, {who} changed to {', then '.join(changes)}{more}.")
    found.notes += dict.fromkeys(notes)


def _reference_buffer_fault(recording: Recording) -> str | None:
    """Why what went through the reference client's buffer in this call cannot be held against the device."""
    call, rig = recording.call, recording.rig
    # RTP that comes back is laid out with no buffer. With clocks that differ, TS 26.132 5.1 expects the buffer to slip.
    if Point.NETWORK_OUT not in recording.audio or rig.returned_lateness is not None or call.purpose is Purpose.CLOCK:
        return None
    advice = "look for a stall on the way from the device, or for its timestamps standing still"
    if rig.buffer_underruns or rig.buffer_overruns:
        slips = f"ran empty {rig.buffer_underruns} times and full {rig.buffer_overruns} times"
        return f"in call {call.name}, the reference client's buffer {slips}: {advice}"
    return None


def _report_reference_buffer(recordings: Sequence[Recording], found: Findings) -> None:
    underruns = sum(recording.rig.buffer_underruns for recording in recordings)
    overruns = sum(recording.rig.buffer_overruns for recording in recordings)
    found.add("reference_buffer_underruns", underruns)
    found.add("reference_buffer_overruns", overruns)
    if underruns or overruns:
        found.notes.append(f"The reference client's buffer ran empty {underruns} times and full {overruns} times.")
    # An uplink profile's own jitter is no news.
    depth_s = max((each.rig.buffer_depth_s or 0.0 for each in recordings if not each.call.uplink), default=0.0)
    if depth_s > DEPTH_S + 0.001:
        found.notes.append(
            "The device's packets came so unevenly that the reference client's buffer was made "
            f"{1000 * depth_s:.0f} ms deep. No delay includes that."
        )
    if bad := sum(recording.rig.received_lost + recording.rig.received_undecodable for recording in recordings):
        found.notes.append(f"{bad} of the device's packets were missing or could not be decoded.")
