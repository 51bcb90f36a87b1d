"""What a DICOM file says of each frame, and where the frames lie in the patient."""

from typing import Any

import numpy as np

from torchpdhg.io._geometry import positive_spacing

_TO_RAS = np.diag([-1.0, -1.0, 1.0, 1.0])  # DICOM's axes point to the left and the back
_EVEN = 0.01  # of a step between slices: how far one may lie from its place


def of_frame(dataset: Any, frame: int, group: str, keyword: str) -> Any:
    """An attribute from the frame's own functional groups, the shared ones, or the top level."""
    own = (dataset.get("PerFrameFunctionalGroupsSequence") or [])[frame : frame + 1]
    holders = [*own, *(dataset.get("SharedFunctionalGroupsSequence") or [])]
    items = [item for holder in holders for item in holder.get(group) or []]
    values = (item.get(keyword) for item in [*items, dataset])
    return next((value for value in values if value is not None and value != ""), None)


def geometry(dataset: Any, frames: int) -> tuple[str, dict[str, Any]]:
    """Return the letter of the frames' axis, and the picture's spacing and affine."""

    def measure(keyword: str) -> Any:
        return of_frame(dataset, 0, "PixelMeasuresSequence", keyword)

    sides = np.ravel(measure("PixelSpacing") or dataset.get("ImagerPixelSpacing") or 0)
    down, across = np.resize(sides, 2).astype(float)
    cosines = of_frame(dataset, 0, "PlaneOrientationSequence", "ImageOrientationPatient")
    along = np.array(cosines, float).reshape(2, 3) if np.size(cosines) == 6 else np.eye(3)[:2]
    normal = np.cross(*along)
    depth = float(measure("SpacingBetweenSlices") or measure("SliceThickness") or 0)
    positions, step = _positions(dataset, frames, normal), normal * (depth or 1)
    letter = (
        "T" if "FrameTime" in dataset or "FrameTimeVector" in dataset else "Z" if depth else "I"
    )
    is_placed = np.size(cosines) == 6 and len(positions) > 0
    if len(positions) > 1:
        steps = np.diff(positions, axis=0)
        length = float(np.linalg.norm(steps.mean(axis=0)))
        if not steps.any():
            letter = "T"
        elif np.abs(steps - steps.mean(axis=0)).max() <= _EVEN * length:
            letter, step, depth = "Z", steps.mean(axis=0), length
        else:
            letter, depth, is_placed = "I", 0, False
    spacing = positive_spacing({"Z": depth, "Y": down, "X": across})
    if spacing is None:
        return letter, {}
    metadata: dict[str, Any] = {"spacing": spacing, "spacing_unit": "mm"}
    if is_placed:
        affine = np.eye(4)
        affine[:3] = np.transpose([along[0] * across, along[1] * down, step, positions[0]])
        metadata["affine"] = (_TO_RAS @ affine).tolist()
    elif len(positions) > 1:
        metadata["notes"] = (
            "its frames are no evenly spaced volume, so their places are not kept",
        )
    return letter, metadata


def _positions(dataset: Any, frames: int, normal: np.ndarray) -> np.ndarray:
    """The first pixel of every frame, of the first only, or of none."""
    count = frames if "PerFrameFunctionalGroupsSequence" in dataset else 1
    stated = [
        of_frame(dataset, frame, "PlanePositionSequence", "ImagePositionPatient")
        for frame in range(count)
    ]
    if any(np.size(position) != 3 for position in stated):
        return np.zeros((0, 3))
    offsets = np.ravel(dataset.get("GridFrameOffsetVector") or []).astype(float)
    if count == 1 and len(offsets) == frames:  # a grid of doses
        return np.array(stated, float) + np.outer(offsets - offsets[0], normal)
    return np.array(stated, float)
