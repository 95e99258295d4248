"""What happens to each 20 ms frame: the profile, its file format, and the models that make one."""

from .annex_e import AnnexE
from .annex_f import annex_f_profile
from .fileformat import read_profile, write_profile
from .models import Constant, Gaussian, Pareto, Uniform
from .profile import Profile, ProfileError, ProfileStatistics

__all__ = [
    "AnnexE",
    "Constant",
    "Gaussian",
    "Pareto",
    "Profile",
    "ProfileError",
    "ProfileStatistics",
    "Uniform",
    "annex_f_profile",
    "read_profile",
    "write_profile",
]
