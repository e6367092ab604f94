# Your own NIfTI images or series in data.folder, split by subject.

source: folder
