"""The attributes that each storage class needs, beyond those of any image."""

from collections.abc import Mapping

from pydicom import Dataset, uid

from learned_motion.core.exam import NO_DATE
from learned_motion.io.formats.dicom.attributes import carry, carry_if_known, decimals
from learned_motion.io.formats.dicom.exam import CODE_PARTS, CODES, PHILIPS_FACTORS, TRACER_KEYWORDS
from learned_motion.io.formats.position_codes import ENTRIES, POSTURES, RECUMBENT

Header = Mapping[str, str]


def add_storage_class(dataset: Dataset, metadata: Header, index: int, count: int) -> None:
    """Make `dataset` one of `count` frames of its modality, with what its source said about it."""
    add = {"PT": _pet, "CT": _ct, "MR": _mr}.get(metadata["Modality"], _other)
    add(dataset, metadata, index, count)


def _pet(dataset: Dataset, metadata: Header, index: int, count: int) -> None:
    dataset.SOPClassUID = uid.PositronEmissionTomographyImageStorage
    stated = metadata.get("SeriesType", "").partition("\\")[0]
    if count == 1:
        kind = stated if stated == "WHOLE BODY" else "STATIC"
    else:
        kind = stated if stated == "DYNAMIC" else "GATED"
    dataset.ImageType = ["DERIVED", "PRIMARY"]
    dataset.SeriesType = [kind, "IMAGE"]
    carry(dataset, metadata, {"SeriesDate": NO_DATE, "SeriesTime": "000000"})
    carry(dataset, metadata, {"Units": "PROPCPS", "CountsSource": "EMISSION"})
    carry(dataset, metadata, {"DecayCorrection": "NONE", "FrameReferenceTime": 0})
    empty = ("AcquisitionDate", "AcquisitionTime", "ActualFrameDuration", "CorrectedImage")
    carry(dataset, metadata, dict.fromkeys((*empty, "CollimatorType")))
    carry_if_known(dataset, metadata, ["SUVType"])
    if dataset.DecayCorrection != "NONE":
        carry(dataset, metadata, {"DecayFactor": 1})
    if kind == "DYNAMIC":
        dataset.NumberOfTimeSlices = count
    if kind == "GATED":
        # Where the cycle's length is not known, the gates are nominally 1 ms apart.
        carry(dataset, metadata, {"TriggerTime": index, "FrameTime": 1})
        dataset.NumberOfRRIntervals, dataset.NumberOfTimeSlots = 1, count
        dataset.BeatRejectionFlag = None
    for key in PHILIPS_FACTORS.keys() & metadata.keys():
        block = dataset.private_block(0x7053, "Philips PET Private Group", create=True)
        block.add_new(PHILIPS_FACTORS[key] & 0xFF, "DS", decimals([metadata[key]]))
        carry(dataset, metadata, {"Manufacturer": None})  # By which viewers know to look there.
    _add_tracer(dataset, metadata)
    _add_pet_position(dataset, metadata.get("PatientPosition", ""))


def _add_tracer(dataset: Dataset, metadata: Header) -> None:
    tracer = Dataset()
    carry_if_known(tracer, metadata, TRACER_KEYWORDS)
    for key in CODES:
        if len(parts := metadata.get(key, "").split("\\")) == 3 and all(parts):
            setattr(tracer, f"{key}Sequence", [_code(*parts)])
    dataset.RadiopharmaceuticalInformationSequence = [tracer] if tracer else []
    tracer.setdefault("RadionuclideCodeSequence", [])


def _add_pet_position(dataset: Dataset, position: str) -> None:
    """PET has codes in place of `PatientPosition`."""
    dataset.PatientOrientationCodeSequence = []
    dataset.PatientGantryRelationshipCodeSequence = []
    if position[:2] in ENTRIES and position[2:] in POSTURES:
        orientation = _code(*RECUMBENT)
        orientation.PatientOrientationModifierCodeSequence = [_code(*POSTURES[position[2:]][:3])]
        dataset.PatientOrientationCodeSequence = [orientation]
        dataset.PatientGantryRelationshipCodeSequence = [_code(*ENTRIES[position[:2]][:3])]


def _code(*parts: str) -> Dataset:
    item = Dataset()
    carry_if_known(item, dict(zip(CODE_PARTS, parts, strict=True)), CODE_PARTS)
    return item


def _ct(dataset: Dataset, metadata: Header, index: int, count: int) -> None:
    dataset.SOPClassUID = uid.CTImageStorage
    dataset.ImageType = ["DERIVED", "SECONDARY", "AXIAL"]
    dataset.AcquisitionNumber = index + 1
    carry(dataset, metadata, {"KVP": None, "PatientPosition": None, "RescaleType": "HU"})
    carry_if_known(dataset, metadata, ("AcquisitionDate", "AcquisitionTime", "ScanOptions"))


def _mr(dataset: Dataset, metadata: Header, index: int, count: int) -> None:
    dataset.SOPClassUID = uid.MRImageStorage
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
    if count > 1:
        dataset.TemporalPositionIdentifier = index + 1
        dataset.NumberOfTemporalPositions = count


def _other(dataset: Dataset, metadata: Header, index: int, count: int) -> None:
    dataset.SOPClassUID = uid.SecondaryCaptureImageStorage
    dataset.ImageType = ["DERIVED", "SECONDARY"]
    dataset.ConversionType, dataset.PatientOrientation = "WSD", None
    dataset.AcquisitionNumber = index + 1
    carry(dataset, metadata, {"RescaleType": "US"})
    carry_if_known(dataset, metadata, ["PatientPosition"])
