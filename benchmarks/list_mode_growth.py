"""How the time and memory of a list-mode job grow with the events, from its file to the report.

Each time block of a study's scan also gets the events of those nearest to it in the depth of
breath. That costs what so many new events would, but makes no better image. The study's files
must lie in its folder. The longer scans are kept, at about 7 bytes for each event.
"""

import argparse
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import yaml

import learned_motion as lm
from benchmarks._tables import print_table
from benchmarks.clinical import own_program, run_job
from learned_motion.acquisitions.events.events import EventStore, TimedEvents
from learned_motion.corrections.breathing.signal import find_breathing
from learned_motion.io.formats.images import load_image


def repeated(timed: TimedEvents, times: int, depths: np.ndarray | None = None) -> TimedEvents:
    count, columns = len(timed.counts), timed.events.columns
    order = np.arange(count) if depths is None else np.argsort(depths, kind="stable")
    firsts = (np.argsort(order) - times // 2).clip(0, count - times)
    store, sizes = EventStore(*(it.dtype for it in columns)), [0]
    for first in firsts:
        spans = [slice(*timed.offsets[it : it + 2]) for it in order[first : first + times]]
        store.add(*(np.concatenate([column[span] for span in spans]) for column in columns))
        sizes.append(sum(span.stop - span.start for span in spans))
    return TimedEvents(store.events(), np.cumsum(sizes))


def longer_study(study: Path, times: int, folder: Path) -> Path:
    name = yaml.safe_load(study.read_text())["events"]
    if not (folder / name).exists():
        folder.mkdir(parents=True, exist_ok=True)
        for path in study.parent.iterdir():
            if path.is_file() and path.name != name:
                shutil.copyfile(path, folder / path.name)
        scan = lm.load_events(study.parent / name)
        signal = find_breathing(scan).signal
        depths = signal and signal.at(scan.times)
        prompts = repeated(scan.prompts, times, depths)
        delayeds = scan.delayeds and repeated(scan.delayeds, times, depths)
        scan = replace(scan, calibration=scan.calibration and scan.calibration * times)
        lm.save_events(replace(scan, prompts=prompts, delayeds=delayeds), folder / name)
    return folder / study.name


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.list_mode_growth", description=__doc__
    )
    parser.add_argument("study", type=Path, help="a study file that names one PETSIRD file")
    parser.add_argument("folder", type=Path, help="where the longer scans and results are kept")
    parser.add_argument("keys", nargs="*", help="keys for the command, such as threads=1")
    parser.add_argument("--times", type=int, nargs="+", default=[1, 4], help="times the events")
    parser.add_argument("--ranks", type=int, nargs="+", default=[1], help="counts of processes")
    options, rows = parser.parse_args(), []
    for times in options.times:
        study, images = longer_study(options.study, times, options.folder / str(times)), []
        for ranks in options.ranks:
            out = study.parent / f"result{ranks}"
            job = run_job(study, out, options.keys, own_program(ranks))
            images.append(load_image(out / "image.nii.gz").values)
            apart = (images[-1] - images[0]).abs().max() / images[0].max()
            figures = job.seconds, job.cpu_seconds
            row = f"{job.details['prompts']:,}", ranks, *(f"{it:.0f}" for it in figures)
            rows.append([*map(str, row), f"{job.peak_memory_gb:.2f}", f"{apart:.1g}"])
    memory, apart = "peak memory of a process (GB)", "from the first image, of its maximum"
    print_table(("prompts", "ranks", "seconds", "CPU seconds", memory, apart), rows)


if __name__ == "__main__":
    main()
