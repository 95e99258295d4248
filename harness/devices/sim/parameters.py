"""The sim's properties."""

from typing import Annotated, Any, Literal

from pydantic import Field, model_validator

from ....rtp.concealment import Concealment
from ....scenarios.bench import NOMINAL_DBOV, NOMINAL_OUTPUT_DBV, Interface, Loudspeaker, Preset
from .bench_parameters import UNKIND, BenchParameters
from .head import ear_corrections

HEADROOM_DB = 20.0
"""How far the full scale of an analogue or acoustic output lies above that of the codec."""
MICROPHONE_OUT_DBV = 20.0
"""The level that full scale stands for at the microphone's own output."""

_DEFAULT_DEPTHS_MS = {"fixed": 60.0, "adaptive": 20.0}
_ELECTRICAL: dict[str, float] = {
    "send_noise_db": -62,
    "receive_noise_db": -62,
    "canceller_db": 25,
    "suppressor_db": 10,
    "noise_reduction_db": 10,
}
_ACOUSTIC = _ELECTRICAL | {"send_low_hz": 150, "receive_low_hz": 100, "max_volume_db": 9}
_ACOUSTIC |= {"send_distortion_percent": 0.2, "receive_distortion_percent": 0.2}
_AT_THE_EAR = _ACOUSTIC | {"receive_gain_db": -6, "sidetone_loss_db": 18, "direct_sound_loss_db": 30}
_LOUDSPEAKING = _ACOUSTIC | {"send_gain_db": -5, "receive_gain_db": -22, "echo_delay_ms": 5, "send_delay_ms": 25}
_LOUDSPEAKING |= {"canceller_db": 60, "suppressor_db": 15, "comfort_noise_db": -1, "noise_reduction_db": 6}
_LOUDSPEAKING |= {"send_low_hz": 80, "min_volume_db": -15, "reverberation_s": 0.3, "convergence_s": 1}
_LOUDSPEAKING |= {"second_ear_db": 0}
_ON_A_DESK = _LOUDSPEAKING | {"echo_loss_db": -10, "double_talk_loss_db": 5}
_IN_THE_HAND = _LOUDSPEAKING | {"echo_loss_db": -14, "double_talk_loss_db": 8, "receive_low_hz": 400}
_IN_THE_HAND |= {"receive_gain_db": -24}
_IN_A_CAR = {"canceller_db": 60, "comfort_noise_db": -1, "convergence_s": 1, "noise_reduction_db": 6, "dtx": False}
_IN_A_CAR |= {"suppressor_db": 15, "build_up_ms": 10, "max_volume_db": 16}
_CABIN = {"echo_loss_db": -5, "reverberation_s": 0.06, "mouth_loss_db": 15.56, "directivity_db": 4.8}
_DIGITAL = _ELECTRICAL | {"sidetone_loss_db": 20, "dtx": False}
_PRESETS: dict[Preset, dict[str, Any]] = {
    "handset": _AT_THE_EAR | {"echo_loss_db": 29},
    "headset": _AT_THE_EAR | _IN_A_CAR | {"max_volume_db": 14, "echo_loss_db": 39},
    "desktop": _ON_A_DESK | {"send_low_hz": 150},
    "softphone-1": _ON_A_DESK,
    "group": _ON_A_DESK | {"max_volume_db": 12},
    "handsfree": _IN_THE_HAND | {"send_low_hz": 150},
    "softphone-2": _IN_THE_HAND,
    "car": _LOUDSPEAKING | _IN_A_CAR | _CABIN | {"receive_gain_db": -20},
    "electrical": _ELECTRICAL | {"max_volume_db": 9, "sidetone_loss_db": 20, "crosstalk_loss_db": 55},
    "digital": _DIGITAL,
    "wireless": _DIGITAL | {"link_delay_ms": 15},
    "plain": {},
}

Gain = Annotated[float, Field(ge=-200, le=60)]
Loss = Annotated[float, Field(ge=-40, le=200)]
Cut = Annotated[float, Field(ge=0, le=120)]
Corner = Annotated[float, Field(ge=0, le=24000)]
Percent = Annotated[float, Field(ge=0, le=50)]
Mute = Annotated[float, Field(ge=0, le=60_000)]


class SimParameters(BenchParameters):
    """All that can be set after `sim:`. A preset gives the defaults for a kind of terminal.

    Gains, losses and noise count from the nominal level of speech at each point. None stands for no such path.
    """

    preset: Preset | None = None
    buffer: Literal["adaptive", "fixed"] = "adaptive"
    depth_ms: float | None = Field(default=None, ge=0, le=1500)
    max_depth_ms: float = Field(default=500, ge=0, le=1500)
    memory_s: float = Field(default=8, ge=0.1)
    time_scaling: bool = True
    concealment: Concealment = "auto"
    output_delay_ms: float = Field(default=0, ge=0, le=400)
    call_variation_ms: float = Field(default=0, ge=0, le=100)
    send_delay_ms: float = Field(default=40, ge=20, le=1000)
    answer_delay_ms: float = Field(default=200, ge=0, le=30_000)
    dtx: bool = True
    skew_ppm: float = Field(default=0, ge=-500, le=500)

    send_gain_db: Gain = 0
    receive_gain_db: Gain = 0
    send_low_hz: Corner = 0
    send_high_hz: Corner = 0
    receive_low_hz: Corner = 0
    receive_high_hz: Corner = 0
    max_volume_db: Cut = 0
    min_volume_db: float = Field(default=0, ge=-120, le=0)
    volume_step_db: Cut = 3
    noise_boost_db: Cut = 0
    send_distortion_percent: Percent = 0
    receive_distortion_percent: Percent = 0
    send_noise_db: Gain | None = None
    receive_noise_db: Gain | None = None
    hum_db: Gain | None = None
    hum_hz: float = Field(default=50, ge=10, le=3900)

    second_ear_db: Gain | None = None
    """Of what it plays, against the first ear. A headset that has it is binaural."""
    sidetone_loss_db: Loss | None = None
    sidetone_delay_ms: float = Field(default=2.5, ge=0, le=400)
    direct_sound_loss_db: Loss | None = None
    crosstalk_loss_db: Loss | None = None
    echo_loss_db: Loss | None = None
    echo_delay_ms: float = Field(default=1, ge=0, le=400)
    reverberation_s: float = Field(default=0, ge=0, le=2)
    reflector_db: Gain = -20
    surface_gain_db: Cut = 15
    canceller: Literal["model", "speexdsp"] = "model"
    tracking_db: Cut | None = None
    canceller_db: Cut = 0
    convergence_s: float = Field(default=2, gt=0, le=1000)
    suppressor_db: Cut = 0
    double_talk_loss_db: Cut = 0
    receive_suppressor_db: Cut = 0
    receive_double_talk_loss_db: Cut = 0
    send_idle_loss_db: Cut = 0
    send_gate_db: Cut = 0
    send_gate_s: float = Field(default=0.25, gt=0, le=60)
    receive_idle_loss_db: Cut = 0
    activation_db: float = Field(default=-25, ge=-25, le=20)
    build_up_ms: float = Field(default=0, ge=0, le=140)
    comfort_noise_db: Gain | None = None
    comfort_noise_tilt_db: float = Field(default=0, ge=-20, le=20)
    noise_reduction_db: Cut = 0
    compression: float = Field(default=0, ge=0, le=1)
    alias_loss_db: Loss | None = None
    ear_y_mm: float = Field(default=0, ge=-30, le=30)
    ear_z_mm: float = Field(default=0, ge=-30, le=30)

    mouth_loss_db: Cut = 0
    microphone_mv_per_pa: float = Field(default=300, gt=0, le=2000)
    microphone_low_hz: Corner = 150
    microphone_distortion_percent: Percent = 0.3
    microphone_clip_dbpa: float = Field(default=25, ge=-60, le=60)
    microphone_noise_dbv: Gain = -80
    microphone_hum_dbv: Gain | None = None
    front_to_back_db: Cut = 15
    directivity_db: Cut = 0

    loudspeakers: int = Field(default=1, ge=1, le=8)

    link_delay_ms: float = Field(default=0, ge=0, le=400)
    link_loss_percent: Percent = 0
    codec_switch_ms: Mute = 0
    handover_mute_ms: Mute = 0
    follows_requests: bool = True
    stops_enhancing: bool = True
    wiring: Literal["right", "open", "swapped"] = "right"

    @model_validator(mode="before")
    @classmethod
    def _from_preset(cls, given: dict[str, Any]) -> dict[str, Any]:
        """Fills in the preset's values, and reads a level of "none" as no such path."""
        bench = UNKIND if given.get("bench") == "unkind" else {}
        merged = bench | _PRESETS.get(given.get("preset", ""), {}) | given
        levels = "_db", "_dba"
        return {name: None if value == "none" and name.endswith(levels) else value for name, value in merged.items()}

    @model_validator(mode="after")
    def _check_buffer(self) -> "SimParameters":
        unused = self.model_fields_set & {"max_depth_ms", "memory_s", "time_scaling"}
        if self.buffer == "fixed" and unused:
            raise ValueError(f"{min(unused)} is for the adaptive buffer")
        if self.buffer == "adaptive" and self.depth_s > self.max_depth_ms / 1000:
            raise ValueError("depth_ms is above max_depth_ms")
        return self

    @property
    def depth_s(self) -> float:
        return (_DEFAULT_DEPTHS_MS[self.buffer] if self.depth_ms is None else self.depth_ms) / 1000

    @property
    def interface(self) -> Interface:
        """How a bench would be joined to a terminal of this preset."""
        if self.preset is None or self.preset == "plain":
            return Interface()
        if self.preset in ("digital", "wireless"):
            return Interface(terminal="electrical")
        if self.preset == "electrical":
            return Interface("electrical", NOMINAL_OUTPUT_DBV - NOMINAL_DBOV + HEADROOM_DB)
        output_db = Interface("acoustic").input_db + HEADROOM_DB
        return Interface(
            "acoustic",
            output_db,
            self.preset,
            ear_corrections(self, self.preset),
            microphone_out_dbv=MICROPHONE_OUT_DBV,
            loudspeakers=tuple(
                Loudspeaker(1 + index % 2, 11.0 * index, is_equalised=self.loudspeaker == "flat")
                for index in range(self.loudspeakers)
            ),
            has_mouth_equaliser=self.curves == "given",
            is_binaural=self.preset == "headset" and self.second_ear_db is not None,
        )
