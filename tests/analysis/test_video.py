"""Alignment against planted faults, and PSNR and SSIM against FFmpeg's filters."""

from fractions import Fraction
from functools import cache

import av
import numpy as np
import pytest
from pytest import approx
from scipy import ndimage

from voipbench.analysis import SignalError
from voipbench.analysis.video.alignment import align
from voipbench.analysis.video.clip import Clip
from voipbench.analysis.video.contents import CONTENTS, content
from voipbench.analysis.video.fidelity import fidelity, psnr_db
from voipbench.rtp.video import decode_video, encode_video

# Frame 20 stays for 5 more and the rest is late; 60 stays in place of 3; 2 and then 1 are left out.
PLANTED = [*range(21), *[20] * 5, *range(21, 61), *[60] * 3, *range(64, 80), *range(82, 90), *range(91, 100)]


def at_25(frames, start_s=0.0):
    return Clip(np.array(frames), start_s + np.arange(len(frames)) / 25)


@cache
def original(name):
    return at_25(content(name).frames[:100])


def coded(frames, codec="h264"):
    return list(decode_video(encode_video(list(frames), 0.04, codec), codec))


@pytest.mark.parametrize("name", CONTENTS)
@pytest.mark.parametrize("codec", ["h264", "vp8"])
def test_planted_freezes_and_skips_are_counted_through_a_lossy_recorder(name, codec):
    frames = original(name).frames
    black = np.full_like(frames[:7], 16)
    found = align(original(name), at_25(coded([*black, *frames[PLANTED], *frames[[99] * 9]], codec)))
    assert (found.frozen, found.freezes, found.skipped, found.first) == (8, 2, 6, 7)
    assert found.shown.tolist() == PLANTED


def test_a_faster_recorder_and_a_reference_that_pauses_show_no_freeze():
    frames = original("pan").frames
    times_s = np.arange(0.01, 4, 1 / 60)
    found = align(original("pan"), Clip(frames[(25 * times_s).astype(int)], times_s))
    assert (found.frozen, found.skipped) == (0, 0)
    pausing = at_25(frames[[*range(30), *[30] * 20, *range(31, 60)]])
    found = align(pausing, at_25(coded(pausing.frames)))
    assert (found.frozen, found.skipped) == (0, 0)


def test_another_video_is_not_aligned():
    with pytest.raises(SignalError, match="not found"):
        align(original("pan"), original("fast"))


def by_ffmpeg(name, key, *clips):
    graph = av.filter.Graph()
    sources = [graph.add_buffer(width=352, height=288, format="yuv420p", time_base=Fraction(1, 25)) for _ in clips]
    meter, sink = graph.add(name), graph.add("buffersink")
    for pad, source in enumerate(sources):
        source.link_to(meter, 0, pad)
    meter.link_to(sink)
    graph.configure()
    for index in range(len(clips[0].frames)):
        for source, clip in zip(sources, clips, strict=True):
            frame = av.VideoFrame.from_ndarray(clip.frames[index], "yuv420p")
            frame.pts, frame.time_base = index, Fraction(1, 25)
            source.push(frame)
        yield float(sink.pull().metadata[key])


@pytest.mark.parametrize("sigma", [0, 12])
def test_psnr_and_ssim_are_ffmpegs(sigma):
    reference = at_25(original("fast").frames[:20])
    noise = np.random.default_rng(0).normal(0, sigma, reference.frames.shape)
    shown = at_25(np.clip(coded(reference.frames) + noise, 0, 255).astype(np.uint8))
    found = fidelity(reference, shown, align(reference, shown))
    assert psnr_db(found.squared_errors) == approx(
        list(by_ffmpeg("psnr", "lavfi.psnr.psnr_avg", shown, reference)), abs=0.001
    )
    assert found.ssim == approx(list(by_ffmpeg("ssim", "lavfi.ssim.All", shown, reference)), abs=0.0005)


def test_each_distortion_answers_to_its_own_fault():
    reference = at_25(original("pan").frames[:10])

    def measured(luminance=lambda plane: plane, chrominance=0, order=slice(None)):
        frames = reference.frames[order].copy()
        frames[:, :288], frames[:, 288:] = luminance(frames[:, :288]), frames[:, 288:] + chrominance
        found = fidelity(reference, at_25(frames), align(reference, at_25(frames)))
        figures = found.blockiness, found.blur_percent, found.temporal
        return *np.sqrt(found.squared_errors.mean(axis=0)[:2]), *(figure.mean() for figure in figures)

    def in_blocks(planes):
        return planes.reshape(-1, 36, 8, 44, 8).mean(axis=(2, 4)).repeat(8, 1).repeat(8, 2)

    assert measured(lambda plane: plane + 5, 3) == approx((5, 3, 0, 0, 0))
    assert measured(in_blocks)[2] > 5
    blurred = measured(lambda plane: ndimage.gaussian_filter(plane, (0, 2, 2)))
    assert blurred[2] < 0.2 and blurred[3] > 40
    *spatial, temporal = measured(order=[0, 1, 2, 2, 2, 5, 6, 7, 8, 9])
    assert not any(spatial) and temporal > 0.5
