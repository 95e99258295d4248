"""The videos of a run: the user's, or the generated ones."""

from pathlib import Path

from ...analysis.video.clip import Clip
from ...analysis.video.contents import CONTENTS, content
from ...rtp.video import VideoCodec, encode_video
from ..errors import InputError
from .video_files import read_video


class VideoLibrary:
    """The videos in a user's folder, or with no folder the generated ones. `descriptions` has them by name."""

    def __init__(self, folder: Path | None, codec: VideoCodec) -> None:
        self.codec = codec
        self._folder = folder
        self._coded: dict[str, tuple[Clip, list[list[bytes]]]] = {}
        self.descriptions = {name: f"{name}, generated: {words}" for name, words in CONTENTS.items()}
        if folder:
            paths = sorted(folder.iterdir()) if folder.is_dir() else []
            self.descriptions = {path.name: path.name for path in paths if path.is_file() and path.name[0] != "."}
            if not self.descriptions:
                raise InputError(f"{folder} is not a folder of video files.")
            for name in self.descriptions:
                if len(read_video(folder / name).frames) < 3:
                    raise InputError(f"{folder / name}: a video needs at least three frames.")

    def __getstate__(self) -> dict[str, object]:
        """Another process gets it without the clip that it remembers."""
        return vars(self) | {"_coded": {}}

    def coded(self, name: str) -> tuple[Clip, list[list[bytes]]]:
        """The video from time 0, and each frame's payloads. Only the last is kept, as one may fill a gigabyte."""
        if name not in self._coded:
            clip = read_video(self._folder / name) if self._folder else content(name)
            clip = Clip(clip.frames, clip.times_s - clip.times_s[0])
            self._coded = {name: (clip, encode_video(list(clip.frames), clip.frame_s, self.codec))}
        return self._coded[name]
