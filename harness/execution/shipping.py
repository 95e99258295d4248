"""Packs a program's own jitter-buffer classes for another process, which may be unable to import them."""

import sys
import sysconfig
import threading
from pathlib import Path
from types import ModuleType

from ..devices.site import BufferClasses

_registry_lock = threading.Lock()


def packed(classes: BufferClasses) -> bytes | None:
    """The classes for `pickle.loads`. None if they use something that cannot leave, such as an open connection.

    All that they use from the program's own modules is copied as it is now. To import those modules anew would lose
    what the program has changed in them, and so measure another buffer than the one that it gave.
    """
    import cloudpickle

    with _registry_lock:
        known = cloudpickle.list_registry_pickle_by_value()
        modules = list(sys.modules.items()) if classes else []
        own = [module for name, module in modules if name not in known and _is_programs_own(name, module)]
        for module in own:
            cloudpickle.register_pickle_by_value(module)
        try:
            return cloudpickle.dumps(dict(classes))
        except Exception:
            return None
        finally:
            for module in own:
                cloudpickle.unregister_pickle_by_value(module)


def _is_programs_own(name: str, module: object) -> bool:
    """Whether it is Python source from outside the standard library, the installed packages and voipbench."""
    if type(module) is not ModuleType or module.__name__ != name or name.partition(".")[0] == "voipbench":
        return False
    file = Path(vars(module).get("__file__") or "")
    is_installed = {"site-packages", "dist-packages"} & {*file.parts} or file.is_relative_to(
        sysconfig.get_path("stdlib")
    )
    return file.suffix == ".py" and not is_installed
