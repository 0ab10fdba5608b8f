"""The published models that ship with the package."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

from bigdemog.errors import unknown

if TYPE_CHECKING:
    from bigdemog.model.model import Model


def files() -> dict[str, Path]:
    """Each gallery model's file by name: inside the package if installed, beside it in a checkout."""
    package = Path(__file__).parents[2]
    folder = package / "gallery" if (package / "gallery").is_dir() else package.parent / "kernels"
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}


def example(name: str) -> Model:
    """A model from the gallery that ships with the package.

    Most are published models, and a few have illustrative numbers. Among them are "right_whale" (five stages),
    "soay_sheep" (an IPM of age and size), "engen_four_ages" (random years), "tribolium" (density dependence) and
    "plover" (two sexes).

    Parameters
    ----------
    name
        The model's name, such as "soay_sheep". An unknown name lists them all.

    Returns
    -------
    Model
        The model, ready for any analysis that suits it. Its `axes` are its states, and `with_parameters` gives a copy
        with other values of its `parameters`.

    Examples
    --------
    >>> whale = bd.example("right_whale")
    >>> whale.name, round(bd.growth(whale).rate, 4)
    ('North Atlantic right whale', 1.0239)
    """
    from bigdemog.files.models.model_file import load

    if not isinstance(name, str) or name not in files():
        raise unknown("gallery model", name, files())
    return load(files()[name])
