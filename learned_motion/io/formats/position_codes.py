"""DICOM's codes for how a patient lies, which PET images and PETSIRD files give."""

# Each is its value, scheme and meaning, and then its value in the older scheme.
ENTRIES = {
    "HF": ("102540008", "SCT", "headfirst", "F-10470"),
    "FF": ("102541007", "SCT", "feet-first", "F-10480"),
}
POSTURES = {
    "S": ("40199007", "SCT", "supine", "F-10340"),
    "P": ("1240000", "SCT", "prone", "F-10310"),
    "DL": ("102536004", "SCT", "left lateral decubitus", "F-10319"),
    "DR": ("102535000", "SCT", "right lateral decubitus", "F-10317"),
}
RECUMBENT = ("102538003", "SCT", "recumbent")
