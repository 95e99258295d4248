"""Copies a program's own jitter-buffer classes to another process, which may be unable to import them.

A module that is imported anew has lost what the program changed in it. A class that used it would be another buffer
than the one that the program gave, so a local worker gets only code that needs no such import.
"""

import dis
import io
import marshal
import pickle
import sys
import sysconfig
import threading
from pathlib import Path
from types import CodeType, ModuleType

from ..devices.site import BufferClasses

# Taken to be the same in every process.
_LIBRARIES = {*sys.stdlib_module_names, "cloudpickle", "numpy", "scipy", "voipbench"}
_WAYS_TO_A_MODULE = {"__import__", "import_module", "modules"}
_registry_lock = threading.Lock()


def packed(classes: BufferClasses, may_import: bool) -> bytes | None:
    """The classes for `pickle.loads`, with all that they use from the program's own modules as it is now.

    None if they use something that cannot leave, such as an open connection. Unless they `may_import`, that goes for
    a function that imports more than the common libraries, too.
    """
    import cloudpickle

    class Packer(cloudpickle.Pickler):  # type: ignore[misc]
        def reducer_override(self, part: object) -> object:
            if isinstance(part, io.TextIOWrapper) and part not in (sys.stdout, sys.stderr):
                raise pickle.PicklingError  # it would arrive as its text, and no longer as a file
            if not isinstance(part, CodeType):
                return super().reducer_override(part)
            if not may_import and _imports_others(part):
                raise pickle.PicklingError
            return marshal.loads, (marshal.dumps(part),)  # cloudpickle drops the file's name, which errors show

    with _registry_lock:
        known = cloudpickle.list_registry_pickle_by_value()
        modules = list(sys.modules.items()) if classes else []
        own = [module for name, module in modules if name not in known and _is_programs_own(name, module)]
        for module in own:
            cloudpickle.register_pickle_by_value(module)
        try:
            with io.BytesIO() as package:
                Packer(package).dump(dict(classes))
                return package.getvalue()
        except Exception:
            return None
        finally:
            for module in own:
                cloudpickle.unregister_pickle_by_value(module)


def unpacked(package: bytes) -> BufferClasses:
    """The classes, or none if loading them fails or imports more than the common libraries."""
    known = set(sys.modules)
    try:
        classes: BufferClasses = pickle.loads(package)
    except Exception:
        return {}
    specs = [getattr(sys.modules[name], "__spec__", None) for name in sys.modules.keys() - known]
    return classes if all(_is_library(spec.name) for spec in specs if spec) else {}


def stands_alone(module: str) -> bool:
    """Whether the MODULE of a `python:` device is a file that imports only the common libraries."""
    try:
        return module.endswith(".py") and not _imports_others(compile(Path(module).read_bytes(), module, "exec"))
    except (OSError, SyntaxError, ValueError):
        return False


def _is_library(name: str) -> bool:
    return name.partition(".")[0] in _LIBRARIES


def _imports_others(code: CodeType) -> bool:
    """Whether this code, or any that it defines, may import something other than the common libraries."""
    steps = [step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG"]
    # Two steps before an import stands its level, which is the number of dots before a relative name.
    imported = [
        "." * level.argval + step.argval
        for level, step in zip(steps, steps[2:], strict=False)
        if step.opname == "IMPORT_NAME"
    ]
    if _WAYS_TO_A_MODULE.intersection(code.co_names) or not all(map(_is_library, imported)):
        return True
    return any(_imports_others(inner) for inner in code.co_consts if isinstance(inner, CodeType))


def _is_programs_own(name: str, module: object) -> bool:
    """Whether it is Python source from outside the standard library, the installed packages and voipbench."""
    if type(module) is not ModuleType or module.__name__ != name or name.partition(".")[0] == "voipbench":
        return False
    file = Path(vars(module).get("__file__") or "")
    is_installed = {"site-packages", "dist-packages"} & {*file.parts} or file.is_relative_to(
        sysconfig.get_path("stdlib")
    )
    return file.suffix == ".py" and not is_installed
