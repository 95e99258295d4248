import contextlib
import warnings
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from voipbench.profiles import Gaussian, Profile, ProfileError, read_profile, write_profile


def read(content):
    Path("lte.dat").write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_profile("lte.dat")


def test_comments_losses_and_duplicates_are_read():
    profile = read("# drive test\n30\n\n-1\n45.5 47  # twice\n")
    assert profile.name == "lte"
    assert profile.delays_ms.tolist() == [30, -1, 45.5]
    assert profile.duplicate_delays_ms.tolist() == [-1, -1, 47]


@pytest.mark.parametrize(
    "content",
    [
        b"30\r\n-1\r\n45.5\r\n",
        b"30\r-1\r45.5",
        b"\xef\xbb\xbf30\n-1\n45.5\n",
        "30\r\n-1\r\n45.5\r\n".encode("utf-16"),
        "30\n-1\n45.5\n".encode("utf-16-be"),
        "# Müller\n30\n-1\n45.5\n".encode("cp1252"),
        "   3.0000000e+01\n  -1.0000000e+00\n   4.5500000e+01\n",
        "30\n-1\n45,5\n",
        "30,0;\n-1,0;\n45,5;\n;\n",
        '"30",\n"-1",\n"45.5",\n',
        "30\n\u22121\n45.5\n\x1a",
    ],
)
def test_a_file_reads_the_same_however_it_was_saved(content):
    profile = read(content)
    assert profile.delays_ms.tolist() == [30, -1, 45.5]
    assert profile.statistics().duplicates == 0


def test_a_title_is_passed_over_with_a_warning():
    with pytest.warns(UserWarning, match='line 1: "Delay in ms" is taken as a title'):
        assert read("Delay in ms\n30\n").delays_ms.tolist() == [30]


@pytest.mark.parametrize("bad", ["4o", "-2", "nan", "inf", "1e9", "1_0", "thirty", "#N/A", "30 40 50", ";40"])
def test_a_typo_is_an_error_with_its_line(bad):
    with pytest.raises(ProfileError, match=r"lte\.dat, line 3: "):
        read(f"30\n# comment\n{bad}\n30\n")


@pytest.mark.parametrize("first", ["4o", "o4", "NaN", "lost"])
def test_a_bad_first_frame_is_not_a_title(first):
    with pytest.raises(ProfileError, match="line 1"):
        read(f"{first}\n30\n")


@pytest.mark.parametrize("content", ["160\n160,161\n", "30\n40\n1,200\n"])
def test_an_ambiguous_comma_is_named(content):
    with pytest.raises(ProfileError, match="ambiguous"):
        read(content)


@pytest.mark.parametrize(
    ("content", "cause"), [("# nothing\n", "no frames"), (b"\x89PNG\0\1\2\3\4\5", "not a text file")]
)
def test_a_file_with_no_profile_is_refused(content, cause):
    with pytest.raises(ProfileError, match=cause):
        read(content)


def test_a_written_profile_comes_back_the_same():
    profile = Gaussian(loss_percent=5, duplicate_percent=5, frames=500).profile()
    write_profile(profile, "out.dat")
    back = read_profile("out.dat")
    assert np.array_equal(back.delays_ms, profile.delays_ms)
    assert np.array_equal(back.duplicate_delays_ms, profile.duplicate_delays_ms)


def test_a_profile_without_duplicates_is_written_in_the_plain_3gpp_form():
    write_profile(Profile("p", [30, -1, 45.5]), "out.dat")
    assert Path("out.dat").read_text() == "30\n-1\n45.5\n"


@given(st.text('0123456789-+.,; \t\n#e"x') | st.binary())
def test_any_content_is_a_profile_or_a_clear_error(content):
    with contextlib.suppress(ProfileError), warnings.catch_warnings(action="ignore"):
        delays_ms = read(content).delays_ms
        assert np.all((delays_ms >= 0) | (delays_ms == -1))
