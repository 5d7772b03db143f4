"""What a calibration must record for all of its observables."""

from collections.abc import Sequence
from dataclasses import replace

from thetasweep.models.description.record import Record
from thetasweep.models.errors import StudyError
from thetasweep.models.study import Study
from thetasweep.pipeline.dataset.selection import NEED_SETTINGS, Selection


def combined(records: Sequence[Record], study: Study) -> Record:
    """The least record that holds each of several."""
    kept = {s for r in records if r.is_by_species for s in r.species}
    passages = [r.first_passage for r in records if r.first_passage]
    if len({passage.species for passage in passages}) > 1:
        raise StudyError("one calibration can follow the first passages of only one species")
    levels = tuple({level for passage in passages for level in passage.levels})
    averages = [r.time_average for r in records if r.time_average]
    averaged = tuple(dict.fromkeys(name for average in averages for name in average.of))
    settings = {k: getattr(r, k) for r in records[::-1] for k in NEED_SETTINGS if getattr(r, k)}
    return Record(
        tuple(name for name in study.model.species_names if name in kept),
        counts=any(r.counts for r in records),
        totals=any(r.totals for r in records),
        first_passage=replace(passages[0], levels=levels) if passages else None,
        first_time={name: when for r in records for name, when in r.first_time.items()},
        time_average=replace(averages[0], of=averaged) if averages else None,
        **settings,
    )


def times_needed(selections: Sequence[Selection], study: Study) -> tuple[float, ...]:
    """The times to record. The last stays, so a realisation costs what it does in the study."""
    if any(s.record.wave_speed for s in selections):
        return study.run.times  # speeds lie between recorded times
    chosen = {float(s.labels["time"]) for s in selections if "time" in s.labels}
    return tuple(sorted({*chosen, study.run.times[-1]}))
