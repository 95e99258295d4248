"""The values of one recording of a video (TS 103 189 6.2.1.2)."""

import numpy as np

from ...analysis.video.alignment import align
from ...analysis.video.clip import Clip
from ...analysis.video.fidelity import fidelity, psnr_db
from ..procedure import ScoreError, VideoScorer
from ..results import Findings, Plot

PICTURE_VALUES = (
    *("psnr_db", "ssim", "video_delay_ms", "video_delay_range_ms", "frozen_frames", "freezes", "skipped_frames"),
    *("jerkiness_ms", "blockiness", "blur_percent", "luminance_distortion", "chrominance_distortion"),
    *("temporal_distortion", "dmos"),
)


def add_pictures(found: Findings, reference: Clip, recording: Clip, scorer: VideoScorer | None) -> None:
    """Raises `SignalError` if the recording does not hold the reference."""
    alignment = align(reference, recording)
    measured, times_s, is_new = fidelity(reference, recording, alignment), alignment.times_s, alignment.is_new
    delays_ms, errors = (
        1000 * (times_s - reference.times_s[alignment.shown])[is_new],
        measured.squared_errors.mean(axis=0),
    )
    figures = (
        *(float(psnr_db(errors)), measured.ssim.mean(), delays_ms.mean(), np.ptp(delays_ms)),
        *(alignment.frozen, alignment.freezes, alignment.skipped),
        np.sqrt(np.sum((1000 * np.diff(times_s[is_new]) - 1000 * reference.frame_s) ** 2) / len(delays_ms)),
        *(measured.blockiness.mean(), measured.blur_percent.mean(), np.sqrt(errors[0]), np.sqrt(errors[1:].mean())),
        measured.temporal.mean(),
    )
    for name, figure in zip(PICTURE_VALUES, figures, strict=False):
        found.add(name, figure)
    try:
        found.add("dmos", scorer(reference, recording) if scorer else None, "it needs PEVQ: give --video-scorer")
    except ScoreError as error:
        found.add("dmos", None, str(error))
    found.inapplicable |= set() if scorer else {"dmos"}
    found.plots.append(Plot("", "Time, s", "PSNR, dB", times_s, psnr_db(measured.squared_errors)))
    found.plots.append(Plot("", "Time, s", "SSIM", times_s, measured.ssim))
    found.plots.append(
        Plot("", "Time, s", "Video delay, ms", times_s, 1000 * (times_s - reference.times_s[alignment.shown]))
    )
