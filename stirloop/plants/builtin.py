"""The built-in reactors, and finding a model by name or path."""

from pathlib import Path

from stirloop.base.document import Document
from stirloop.base.errors import InputError, unknown
from stirloop.models.model import Model
from stirloop.models.model_file import build_model

_LIBRARY = Path(__file__).with_name("library")
_PACKAGE = Path(__file__).parents[1]
CONFIGS = next(
    (folder for folder in (_PACKAGE / "configs", _PACKAGE.parent / "configs") if folder.is_dir()),
    _PACKAGE / "configs",
)
"""The shipped files: inside the package in a wheel, and beside it in a checkout."""


def builtin_names() -> list[str]:
    return sorted(path.stem for path in _LIBRARY.glob("*.toml"))


def example_models() -> dict[str, Path]:
    return {path.stem: path for path in sorted((CONFIGS / "models").glob("*.toml"))}


def model_document(name: str, folder: Path = Path()) -> Document:
    """The built-in model of this name, or else the file at this path relative to `folder`."""
    if name in builtin_names():
        return Document.parse((_LIBRARY / f"{name}.toml").read_text(encoding="utf-8"), name)
    path = folder / name.replace("\\", "/")
    if not path.suffix and not path.is_file():
        if name not in example_models():
            raise InputError(unknown("built-in model", name, [*builtin_names(), *example_models()]))
        path = example_models()[name]
    if not path.exists():
        raise InputError(f"there is no model file {path}")
    return Document.read(path)


def load_model(name: str | Path, folder: Path = Path()) -> Model:
    return build_model(model_document(str(name), folder))
