"""The record of an exam, which goes from the readers to the writers. Its words are DICOM's."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta, timezone, tzinfo
from functools import cached_property

DAY = 86_400
# PET must have a date in DICOM. This one, which anonymisers use too, stands for none.
NO_DATE = "19000101"
ZONE = "TimezoneOffsetFromUTC"
# What ties a new series to the same patient and study, and to the same coordinates.
PATIENT_KEYWORDS = (
    "PatientName",
    "PatientID",
    "PatientBirthDate",
    "PatientSex",
    "StudyInstanceUID",
    "StudyDate",
    "StudyTime",
    "StudyID",
    "AccessionNumber",
    "ReferringPhysicianName",
)
PLACE_KEYWORDS = ("FrameOfReferenceUID", "PositionReferenceIndicator", "PatientPosition")
PHASE_KEYWORDS = ("TriggerTime", "FrameTime", "ScanOptions")
# Philips' private factors from counts to SUV and to Bq/ml.
SUV_FACTOR, ACTIVITY_FACTOR = "SUVScaleFactor", "ActivityConcentrationScaleFactor"
# What the values mean. None of it tells who the patient is.
MEANING_KEYWORDS = (
    "Modality",
    "Units",
    "SUVType",
    "RescaleType",
    "CountsSource",
    "CorrectedImage",
    "DecayCorrection",
    "SeriesType",
)

_AMOUNTS = {
    "dose": "RadionuclideTotalDose",
    "half_life": "RadionuclideHalfLife",
    "weight": "PatientWeight",
}
_INJECTED = ("RadiopharmaceuticalStartDateTime", "RadiopharmaceuticalStartTime")
_MOST_HALF_LIVES = 10  # A thousandth of the dose is left, and F-18 has not lasted a day.
_LONG_LIVED = 41_400  # s. From this half-life on, the IBSI allows for an uptake of over a day.
_CLOCK = re.compile(r"([0-9]{2})(?::?([0-9]{2})(?::?([0-9]{2}(?:\.[0-9]*)?))?)?")
_STAMP = re.compile(r"([0-9]{8})([0-9.]*)([+-][0-9]{4})?")


@dataclass(frozen=True)
class TimeFrame:
    """When an image was measured, in s from the exam's start, and a gate's place in its cycle."""

    start: float | None = None
    duration: float | None = None
    phase: Mapping[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class Exam(Mapping[str, str]):
    """All that files say about an image besides its voxels. What is not known is None.

    As a mapping it is the header of its first frame: text under DICOM's keywords.

    Attributes:
        labels: what is only passed on, such as the patient's name, the units and the time zone.
        start: the local time from which all others count, and to which `START` corrects decay.
        frames: one for each image of a series, or one for them all.
        injection: in s from the start, and so mostly negative.
        dose: in Bq at the injection.
        half_life: in s.
        weight: in kg.

    >>> exam = Exam.of({"SeriesTime": "1000", "RadiopharmaceuticalStartTime": "0930"})
    >>> exam.injection, exam["SeriesTime"]
    (-1800.0, '100000')
    """

    labels: Mapping[str, str] = field(default_factory=dict)
    start: datetime | None = None
    frames: tuple[TimeFrame, ...] = (TimeFrame(),)
    injection: float | None = None
    dose: float | None = None
    half_life: float | None = None
    weight: float | None = None

    @classmethod
    def of(cls, header: Mapping[str, str] | None) -> "Exam":
        """Read text under DICOM's keywords."""
        if isinstance(header, Exam):
            return header
        text = {key: value for key, value in (header or {}).items() if value}

        def take(keyword: str) -> str:
            return text.pop(keyword, "")

        days = [take("SeriesDate"), take("AcquisitionDate"), text.get("StudyDate", "")]
        day = next(filter(None, days), NO_DATE)
        acquired = moment(days[1] or day, take("AcquisitionTime"))
        start = moment(day, take("SeriesTime")) or acquired
        duration, middle = (
            positive(take(k)) for k in ("ActualFrameDuration", "FrameReferenceTime")
        )
        begun = middle and max(middle - (duration or 0) / 2, 0) / 1000
        if start and acquired:
            if acquired.date() == start.date() and start - acquired > timedelta(hours=18):
                acquired += timedelta(days=1)  # A date may stand still at midnight.
            begun = (acquired - start).total_seconds()
        phase = {key: take(key) for key in PHASE_KEYWORDS if key in text}
        dose, half_life, weight = (positive(take(keyword)) for keyword in _AMOUNTS.values())
        # As the IBSI advises: no dose is so few Bq, and nobody weighs so many kg.
        dose = dose and dose * (1e6 if dose < 1e4 else 1)
        weight = weight and weight / (1000 if weight >= 1000 else 1)
        frame = TimeFrame(begun, duration and duration / 1000, phase)
        exam = cls(text, start, (frame,), None, dose, half_life, weight)
        if start and (injected := exam._injected(acquired or start)):
            exam = replace(exam, injection=(injected - start).total_seconds())
            return exam | dict.fromkeys(_INJECTED, "")
        return exam

    def _injected(self, scanned: datetime) -> datetime | None:
        stamp, clock = (self.labels.get(key, "") for key in _INJECTED)
        stated = stamped(stamp, self.labels.get(ZONE)) or (moment(stamp, clock) if stamp else None)
        longest = _MOST_HALF_LIVES * (self.half_life or math.inf)
        if stated and -longest < (stated - scanned).total_seconds() < DAY / 2:
            return stated
        # There is no date, or an anonymiser has changed one and not the other.
        today = moment(f"{scanned:%Y%m%d}", clock or (f"{stated:%H%M%S}" if stated else ""))
        if today is None or self.is_long_lived:
            return None
        return today - timedelta(days=today - scanned > timedelta(hours=12))

    def __getitem__(self, keyword: str) -> str:
        return self._header[keyword]

    def __iter__(self) -> Iterator[str]:
        return iter(self._header)

    def __len__(self) -> int:
        return len(self._header)

    def __or__(self, labels: Mapping[str, str]) -> "Exam":
        """Add labels. An empty text removes one."""
        return replace(self, labels={k: v for k, v in {**self.labels, **labels}.items() if v})

    def corrected(self, **done: bool) -> "Exam":
        """Add to `CorrectedImage` those of DICOM's terms that are true."""
        terms = [*self.get("CorrectedImage", "").split("\\"), *(key for key in done if done[key])]
        return self | {"CorrectedImage": "\\".join(dict.fromkeys(filter(None, terms)))}

    def uncorrected(self, term: str) -> "Exam":
        return (
            self | {"CorrectedImage": self.get("CorrectedImage", "").replace(term, "")}
        ).corrected()

    def in_unit(self, unit: str | None) -> "Exam":
        """Return the record of a reconstruction in that unit, which is PET to DICOM."""
        labels = {"DecayCorrection": self.get("DecayCorrection", "START"), "Units": "BQML"}
        return self | ({"Modality": "PT"} if unit else {}) | (labels if unit == "Bq/ml" else {})

    def of_frame(self, index: int, count: int) -> "Exam":
        """Return the record of one among `count` images."""
        whole = replace(self.frames[0], phase={})
        return replace(self, frames=(self.frames[index] if len(self.frames) == count else whole,))

    def counted_from(self, seconds: float) -> "Exam":
        """Return the same moments, with the start that much later."""
        frames = [
            it if it.start is None else replace(it, start=it.start - seconds) for it in self.frames
        ]
        return replace(
            self,
            start=self.start and self.start + timedelta(seconds=seconds),
            frames=tuple(frames),
            injection=None if self.injection is None else self.injection - seconds,
        )

    def in_zone(self, zone: tzinfo | None) -> "Exam":
        """Return the same moments by the clocks of a zone, or with None by this computer's."""
        own = offset_zone(self.get(ZONE))
        if own is None or self.start is None:
            return self
        start = self.start.replace(tzinfo=own).astimezone(zone)
        labels = {ZONE: f"{start:%z}"[:5]}
        if opened := moment(self.get("StudyDate", ""), self.get("StudyTime", "")):
            labels |= spelt_time("Study", opened.replace(tzinfo=own).astimezone(start.tzinfo))
        return replace(self, start=start.replace(tzinfo=None)) | labels

    def differs_from(self, other: "Exam") -> str | None:
        """Return the keyword that shows another patient: the ID, else the name or the birth."""
        for key in ("PatientID", "PatientName", "PatientBirthDate"):
            words = [re.findall(r"[^\W_]+", exam.get(key, "").casefold()) for exam in (self, other)]
            if all(words):
                order = sorted if key == "PatientName" else list
                return key if order(words[0]) != order(words[1]) else None
        return None

    def beside(self, images: "Exam") -> "Exam":
        """Take the place of other images and, if they are this patient's, their study too."""
        unsure = "PatientID" in self and "PatientID" not in images
        if unsure or self.differs_from(images):
            return self | images.only(*PLACE_KEYWORDS)
        joined = self | images.only(*PATIENT_KEYWORDS, *PLACE_KEYWORDS)
        size = self.only("PatientSize") or images.only("PatientSize")
        return replace(joined | size, weight=self.weight or images.weight)

    def only(self, *keywords: str) -> dict[str, str]:
        return {key: self[key] for key in keywords if key in self}

    @property
    def mean_time(self) -> float | None:
        """When the activity was at its mean over the first frame."""
        start, duration = self.frames[0].start, self.frames[0].duration or 0
        if start is None or not (duration and self.half_life):
            return None if start is None else start + duration / 2
        decay = math.log(2) * duration / self.half_life
        return start + duration * math.log(decay / -math.expm1(-decay)) / decay

    @property
    def shown_time(self) -> float | None:
        """When the activity was what the first frame's values say."""
        times = {"START": 0.0, "ADMIN": self.injection, "NONE": self.mean_time}
        return times.get(self.labels.get("DecayCorrection", ""))

    def decay(self, since: float | None, until: float | None) -> float | None:
        """Return by what factor the activity falls between two times."""
        if since is None or until is None or self.half_life is None:
            return None
        halvings = (until - since) / self.half_life
        return 2**halvings if abs(halvings) < 64 else None

    @property
    def is_long_lived(self) -> bool:
        """Whether a time of day leaves open when the tracer was injected."""
        return (self.half_life or 0) >= _LONG_LIVED

    @cached_property
    def _header(self) -> dict[str, str]:
        frame, mean = self.frames[0], self.mean_time
        numbers = {keyword: getattr(self, name) for name, keyword in _AMOUNTS.items()}
        numbers["ActualFrameDuration"] = frame.duration and round(1000 * frame.duration)
        numbers["FrameReferenceTime"] = mean and 1000 * mean
        numbers["DecayFactor"] = self.decay(self.shown_time, mean)
        header = {key: f"{value:.10g}" for key, value in numbers.items() if value is not None}
        # A saved result has no date, but its SUV needs only the time since the injection.
        start = self.start or (None if self.injection is None else moment(NO_DATE, "12"))
        if start:
            header |= spelt_time("Series", start)
        if start and frame.start is not None:
            header |= spelt_time("Acquisition", start + timedelta(seconds=frame.start))
        if start and self.injection is not None:
            day, clock = spelt_time("", start + timedelta(seconds=self.injection)).values()
            header["RadiopharmaceuticalStartDateTime"] = day + clock
            if abs(self.injection) < DAY:  # Viewers take a bare time for the last such moment.
                header["RadiopharmaceuticalStartTime"] = clock
        return {**self.labels, **frame.phase, **header}


def are_timed(frames: Sequence[TimeFrame], count: int) -> bool:
    """Tell whether each of `count` images has a frame with a duration."""
    return len(frames) == count and all(frame.duration for frame in frames)


def positive(text: str | float) -> float | None:
    """Return a number that can be an amount. Files hold 0 or anything for one that is unknown."""
    with suppress(ValueError):
        return float(text) if 0 < float(text) < 1e14 else None
    return None


def moment(day: str, clock: str) -> datetime | None:
    """Read a date and a time, with or without their separators. A wrong date counts as none."""
    parts = _CLOCK.fullmatch(clock.strip())
    if parts is None:
        return None
    hours, minutes, seconds = (float(part or 0) for part in parts.groups())
    midnight = datetime.fromisoformat(NO_DATE)
    with suppress(ValueError):
        stated = datetime.fromisoformat(re.sub(r"[^0-9]", "", day)[:8])
        midnight = stated if 1800 < stated.year < 3000 else midnight
    return midnight + timedelta(hours=hours, minutes=minutes, seconds=seconds)


def stamped(text: str, offset: str | None) -> datetime | None:
    """Read a DateTime. If it has an offset, it is brought to the given one, such as +0900."""
    parts = _STAMP.fullmatch(text.strip())
    if parts is None or (found := moment(parts[1], parts[2])) is None:
        return None
    if (own := offset_zone(parts[3])) and (zone := offset_zone(offset)):
        return found.replace(tzinfo=own).astimezone(zone).replace(tzinfo=None)
    return found


def offset_zone(text: str | None) -> timezone | None:
    """Read an offset from UTC, such as +0900, -3:30 or +1."""
    parts = re.fullmatch(r"([+-])(1[0-4]|0?[0-9])(?::?([0-5][0-9]))?", (text or "").strip())
    if parts is None:
        return None
    return timezone(
        int(f"{parts[1]}1") * timedelta(hours=int(parts[2]), minutes=int(parts[3] or 0))
    )


def spelt_time(kind: str, when: datetime | None) -> dict[str, str]:
    """Return the date and the time of the `Study`, `Series` or `Acquisition`."""
    if when is None:
        return {}
    clock = f"{when:%H%M%S.%f}".rstrip("0").rstrip(".")
    return {f"{kind}Date": f"{when:%Y%m%d}", f"{kind}Time": clock}
