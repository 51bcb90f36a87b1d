"""The rule for the formats that torchpdhg defines: every release reads all earlier versions."""

from torchpdhg.io._atomic import PathLike


def version_in(header: object, format: str) -> int | None:
    """Return the version that a JSON header states, or None if it is not one of `format`."""
    if not isinstance(header, dict) or header.get("format") != format:
        return None
    version = header.get("version")
    return version if isinstance(version, int) and version >= 1 else None


def too_new(path: PathLike, version: int, latest: int) -> ValueError:
    return ValueError(
        f"{path} has format version {version}, and this release reads up to {latest}; "
        "upgrade torchpdhg"
    )
