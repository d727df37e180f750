"""This module loads the files that `--plugin` names, before any config is read or any folder is touched."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from vrcli.errors import ConfigError, RunError
from vrcli.estimators.registry import methods, methods_in
from vrcli.plugin_files import PluginFile, place_of, using
from vrcli.problem.spec import canonical
from vrcli.schemes.registry import SCHEMES, schemes_in


@contextmanager
def plugins(paths: Iterable[Path]) -> Iterator[None]:
    """Makes the files' methods and schemes known inside the block, or raises ConfigError.

    An exception that a file's own code raises in the block also becomes a ConfigError, with its line.
    """
    files = list({file.digest: file for file in map(PluginFile.read, paths)}.values())
    taken = {*(("method", canonical(name)) for name in methods()), *(("scheme", name) for name in SCHEMES)}
    for file in files:
        defined = [("method", canonical(method.method)) for method in methods_in(file)]
        defined += [("scheme", each.scheme.name) for each in schemes_in(file)]
        if not defined:
            raise file.refusal("it defines no Scheme, and no subclass of Estimator with a `run` method")
        for kind, name in defined:
            if (kind, name) in taken:
                raise file.refusal(f"the {kind} name '{name}' is taken")
            taken.add((kind, name))
    with using(files):
        try:
            yield
        except (ConfigError, RunError):
            raise
        except Exception as error:
            if not (place := place_of(error)):
                raise
            failure = ConfigError(f"{type(error).__name__}: {error}")
            failure.location = place
            raise failure from None
