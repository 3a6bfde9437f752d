"""Which names are public. Those of packages load on first use, so ``import saekit`` is instant."""

import sys
from collections.abc import Callable, Mapping, Sequence
from importlib import import_module
from typing import Any


def lazy_names(
    package: str, homes: Mapping[str, str], namespaces: Sequence[str] = ()
) -> tuple[Callable[[str], Any], Callable[[], list[str]], list[str]]:
    """Return a package's ``__getattr__``, ``__dir__`` and ``__all__``.

    ``homes`` gives the submodule that defines each name. A name must differ from every
    submodule's, because importing a submodule overwrites the attribute of that name.
    """
    public = sorted([*homes, *namespaces])

    def find(name: str) -> Any:
        if name in namespaces:
            return import_module(f"{package}.{name}")
        if name not in homes:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        value = getattr(import_module(f"{package}.{homes[name]}"), name)
        setattr(sys.modules[package], name, value)
        return value

    return find, lambda: list(public), public


def showing(*names: str) -> Callable[[Any], list[str]]:
    """A ``__dir__`` for a class, so that tab completion offers only its public attributes."""
    return lambda _: list(names)
