"""The attributes that each storage class needs, beyond those of any image."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

from pydicom import Dataset, uid

from learned_motion.core.exam import NO_DATE
from learned_motion.io.formats.dicom.attributes import carry, carry_if_known, decimals
from learned_motion.io.formats.dicom.exam import CODE_PARTS, CODES, PHILIPS_FACTORS, TRACER_KEYWORDS

# DICOM's codes for how a patient lies, which PET has in place of `PatientPosition`.
_RECUMBENT = ("102538003", "SCT", "recumbent")
_LYING = {"S": ("40199007", "SCT", "supine"), "P": ("1240000", "SCT", "prone")}
_ENTERING = {"HF": ("102540008", "SCT", "headfirst"), "FF": ("102541007", "SCT", "feet-first")}


@dataclass(frozen=True)
class Frame:
    """One of `count` frames of `slices` slices each, and what its source said about it."""

    index: int
    count: int
    slices: int
    metadata: Mapping[str, str]


@dataclass(frozen=True)
class StorageClass:
    """PET scales each slice by itself, and the others all alike."""

    uid: str
    add_attributes: Callable[[Dataset, Frame], None]
    scales_each_slice: bool = False


def _pet(dataset: Dataset, frame: Frame) -> None:
    metadata = frame.metadata
    stated = metadata.get("SeriesType", "").partition("\\")[0]
    if frame.count == 1:
        kind = stated if stated == "WHOLE BODY" else "STATIC"
    else:
        kind = stated if stated == "DYNAMIC" else "GATED"
    dataset.ImageType = ["DERIVED", "PRIMARY"]
    dataset.SeriesType = [kind, "IMAGE"]
    dataset.NumberOfSlices = frame.slices
    carry(dataset, metadata, {"SeriesDate": NO_DATE, "SeriesTime": "000000"})
    carry(dataset, metadata, {"Units": "PROPCPS", "CountsSource": "EMISSION"})
    carry(dataset, metadata, {"DecayCorrection": "NONE", "FrameReferenceTime": 0})
    empty = ("AcquisitionDate", "AcquisitionTime", "ActualFrameDuration", "CorrectedImage")
    carry(dataset, metadata, dict.fromkeys((*empty, "CollimatorType")))
    carry_if_known(dataset, metadata, ["SUVType"])
    if dataset.DecayCorrection != "NONE":
        carry(dataset, metadata, {"DecayFactor": 1})
    if kind == "DYNAMIC":
        dataset.NumberOfTimeSlices = frame.count
    if kind == "GATED":
        # Where the cycle's length is not known, the gates are nominally 1 ms apart.
        carry(dataset, metadata, {"TriggerTime": frame.index, "FrameTime": 1})
        dataset.NumberOfRRIntervals, dataset.NumberOfTimeSlots = 1, frame.count
        dataset.BeatRejectionFlag = None
    for key in PHILIPS_FACTORS.keys() & metadata.keys():
        block = dataset.private_block(0x7053, "Philips PET Private Group", create=True)
        block.add_new(PHILIPS_FACTORS[key] & 0xFF, "DS", decimals([metadata[key]]))
        carry(dataset, metadata, {"Manufacturer": None})  # By which viewers know to look there.
    _add_tracer(dataset, metadata)
    _add_pet_position(dataset, metadata.get("PatientPosition", ""))


def _add_tracer(dataset: Dataset, metadata: Mapping[str, str]) -> None:
    tracer = Dataset()
    carry_if_known(tracer, metadata, TRACER_KEYWORDS)
    for key in CODES:
        if len(parts := metadata.get(key, "").split("\\")) == 3 and all(parts):
            setattr(tracer, f"{key}Sequence", [_code(*parts)])
    dataset.RadiopharmaceuticalInformationSequence = [tracer] if tracer else []
    tracer.setdefault("RadionuclideCodeSequence", [])


def _add_pet_position(dataset: Dataset, position: str) -> None:
    dataset.PatientOrientationCodeSequence = []
    dataset.PatientGantryRelationshipCodeSequence = []
    if position[:2] in _ENTERING and position[2:] in _LYING:
        orientation = _code(*_RECUMBENT)
        orientation.PatientOrientationModifierCodeSequence = [_code(*_LYING[position[2:]])]
        dataset.PatientOrientationCodeSequence = [orientation]
        dataset.PatientGantryRelationshipCodeSequence = [_code(*_ENTERING[position[:2]])]


def _code(*parts: str) -> Dataset:
    item = Dataset()
    carry_if_known(item, dict(zip(CODE_PARTS, parts, strict=True)), CODE_PARTS)
    return item


def _ct(dataset: Dataset, frame: Frame) -> None:
    dataset.ImageType = ["DERIVED", "SECONDARY", "AXIAL"]
    dataset.AcquisitionNumber = frame.index + 1
    carry(dataset, frame.metadata, {"KVP": None, "PatientPosition": None, "RescaleType": "HU"})
    carry_if_known(dataset, frame.metadata, ("AcquisitionDate", "AcquisitionTime", "ScanOptions"))


def _mr(dataset: Dataset, frame: Frame) -> None:
    metadata = frame.metadata
    dataset.ImageType = ["DERIVED", "SECONDARY", "OTHER"]
    carry(dataset, metadata, {"ScanningSequence": "RM", "SequenceVariant": "NONE"})
    empty = ("ScanOptions", "MRAcquisitionType", "RepetitionTime", "EchoTime", "EchoTrainLength")
    carry(dataset, metadata, dict.fromkeys((*empty, "PatientPosition")))
    known = ("AcquisitionDate", "AcquisitionTime", "MagneticFieldStrength", "FlipAngle")
    carry_if_known(dataset, metadata, known)
    if "IR" in dataset.ScanningSequence:
        carry(dataset, metadata, {"InversionTime": None})
    if {"CG", "PPG"} & set(metadata.get("ScanOptions", "").split("\\")):
        carry(dataset, metadata, {"TriggerTime": None})
    if frame.count > 1:
        dataset.TemporalPositionIdentifier = frame.index + 1
        dataset.NumberOfTemporalPositions = frame.count


def _other(dataset: Dataset, frame: Frame) -> None:
    dataset.ImageType = ["DERIVED", "SECONDARY"]
    dataset.ConversionType, dataset.PatientOrientation = "WSD", None
    dataset.AcquisitionNumber = frame.index + 1
    carry(dataset, frame.metadata, {"RescaleType": "US"})
    carry_if_known(dataset, frame.metadata, ["PatientPosition"])


_BY_MODALITY = {
    "PT": StorageClass(uid.PositronEmissionTomographyImageStorage, _pet, scales_each_slice=True),
    "CT": StorageClass(uid.CTImageStorage, _ct),
    "MR": StorageClass(uid.MRImageStorage, _mr),
}


def storage_class(modality: str) -> StorageClass:
    return _BY_MODALITY.get(modality, StorageClass(uid.SecondaryCaptureImageStorage, _other))
