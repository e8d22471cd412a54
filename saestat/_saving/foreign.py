"""Pickles of other libraries' objects, read under other versions of those libraries."""

from __future__ import annotations

import datetime
import io
import pickle
import zoneinfo
from collections.abc import Callable
from contextlib import suppress
from typing import Any

try:
    import cloudpickle
except ImportError:  # joblib either depends on it or ships it
    from joblib.externals import cloudpickle

# pandas 2 keeps its time zones in pytz, which pandas 3 does not install.
_PYTZ: dict[str, Callable[..., datetime.tzinfo]] = {
    "_p": lambda zone, *_: zoneinfo.ZoneInfo(zone),
    "_UTC": lambda: datetime.timezone.utc,
    "FixedOffset": lambda minutes: datetime.timezone(datetime.timedelta(minutes=minutes)),
}


class _Unpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        if "cloudpickle" in module.split("."):
            # Its versions and joblib's copies hold the same functions under different paths.
            for part in ("cloudpickle", "cloudpickle_fast"):
                with suppress(ImportError, AttributeError):
                    return super().find_class(f"{cloudpickle.__name__}.{part}", name)
        try:
            return super().find_class(module, name)
        except ImportError:
            if module == "pytz" and name in _PYTZ:
                return _PYTZ[name]
            raise


def dump_foreign(value: Any) -> bytes:
    """Pickle anything; a function that cannot be imported is stored by value."""
    return bytes(cloudpickle.dumps(value, protocol=4))


def load_foreign(payload: bytes) -> Any:
    """Load what `dump_foreign` wrote."""
    return _Unpickler(io.BytesIO(payload)).load()
