"""The procedures, by the names that plans use."""

from .dtmf.procedure import DTMF
from .end_to_end.call_setup import CALL_SETUP
from .end_to_end.delay import PATH_DELAY
from .end_to_end.overlap import OVERLAP
from .end_to_end.qualification import QUALIFICATION
from .end_to_end.quality import CALL_QUALITY
from .end_to_end.video import VIDEO
from .hands_free.adjustment import BUFFER_ADJUSTMENT
from .hands_free.background import BACKGROUND
from .hands_free.combs import COMBS
from .hands_free.digital import DIGITAL_QUALITY
from .hands_free.duplex import DUPLEX
from .hands_free.echo_over_time import ECHO_OVER_TIME
from .hands_free.echo_spectrum import ECHO_SPECTRUM
from .hands_free.listening import LISTENING
from .hands_free.loudness import LOUDNESS_RANGE
from .hands_free.microphone import MICROPHONE
from .hands_free.out_of_band import OUT_OF_BAND
from .hands_free.questionnaire import QUESTIONNAIRE
from .hands_free.switching import ACTIVATION, SWITCHING_RANGE
from .hands_free.tones import HARMONICS
from .hands_free.wireless_level import WIRELESS_LEVEL
from .headset.gaps import INTERRUPTION
from .headset.pairs import PAIRS
from .headset.wiring import WIRING
from .jitter import JITTER
from .jitter.short_calls import CALL_DELAY
from .left_open import LEFT_OPEN
from .minimum.procedure import MINIMUM_PERFORMANCE
from .procedure import Procedure
from .round_trip import ROUND_TRIP
from .send_file import SEND_FILE
from .server.procedure import SERVER
from .skew import SKEW
from .terminal.ambient import AMBIENT_NOISE
from .terminal.bluetooth import ECHO_TRANSPARENCY, NOISE_TRANSPARENCY
from .terminal.distortion import DISTORTION
from .terminal.double_talk import DOUBLE_TALK
from .terminal.ear_position import EAR_POSITION
from .terminal.echo import ECHO_LOSS, SIDETONE_DELAY, STABILITY
from .terminal.idle import IDLE_NOISE
from .terminal.sensitivity import SENSITIVITY
from .terminal.subtraction import LOUDNESS_IN_NOISE

PROCEDURES: dict[str, Procedure] = {
    "jitter": JITTER,
    "minimum-performance": MINIMUM_PERFORMANCE,
    "skew": SKEW,
    "round-trip": ROUND_TRIP,
    "server": SERVER,
    "send-file": SEND_FILE,
    "dtmf": DTMF,
    "call-delay": CALL_DELAY,
    "wiring": WIRING,
    "pairs": PAIRS,
    "interruption": INTERRUPTION,
    "sensitivity": SENSITIVITY,
    "loudness-in-noise": LOUDNESS_IN_NOISE,
    "idle-noise": IDLE_NOISE,
    "sidetone-delay": SIDETONE_DELAY,
    "stability": STABILITY,
    "echo-loss": ECHO_LOSS,
    "distortion": DISTORTION,
    "double-talk": DOUBLE_TALK,
    "ambient-noise": AMBIENT_NOISE,
    "noise-transparency": NOISE_TRANSPARENCY,
    "echo-transparency": ECHO_TRANSPARENCY,
    "ear-position": EAR_POSITION,
    "loudness-range": LOUDNESS_RANGE,
    "wireless-level": WIRELESS_LEVEL,
    "harmonics": HARMONICS,
    "out-of-band": OUT_OF_BAND,
    "duplex": DUPLEX,
    "combs": COMBS,
    "activation": ACTIVATION,
    "switching-range": SWITCHING_RANGE,
    "echo-over-time": ECHO_OVER_TIME,
    "echo-spectrum": ECHO_SPECTRUM,
    "background": BACKGROUND,
    "listening": LISTENING,
    "digital-quality": DIGITAL_QUALITY,
    "microphone": MICROPHONE,
    "buffer-adjustment": BUFFER_ADJUSTMENT,
    "questionnaire": QUESTIONNAIRE,
    "left-open": LEFT_OPEN,
    "call-quality": CALL_QUALITY,
    "path-delay": PATH_DELAY,
    "overlap": OVERLAP,
    "qualification": QUALIFICATION,
    "call-setup": CALL_SETUP,
    "video": VIDEO,
}
