"""Turning a `Record` into the plain arguments of a call."""

from srtm._arrays import Numbers
from srtm._columns import find, positions_in
from srtm._labels import Labels, unknown_name
from srtm._models.plant import Plant
from srtm._samples import RecordLike, Samples, of_channels


def arguments_of(
    record: RecordLike, plant: Plant, u: Numbers | None
) -> tuple[list[Samples], Numbers | None, Labels]:
    """Match a record to a model, and return its samples, its inputs and the results' names."""
    for span in plant.labels.spans:
        record._check_dates(span)
    if u is None and not (plant.B is None and plant.labels.spans):  # A regression may use them.
        subject, names = "The record's table of inputs", plant.labels.inputs
        columns = positions_in(subject, record.input_names, names, may_rename=False)
        u = record.u if record.u is None or columns is None else record.u[:, columns]
    return samples_of(record, plant.labels.channels), u, labels_with(record, plant)


def labels_with(record: RecordLike, plant: Plant) -> Labels:
    """The model's labels, with the record's names for the channels if the model has none."""
    if plant.labels.channels is not None or len(record.channels) != plant.ny:
        return plant.labels
    own = (f"y{i}" if name is None else str(name) for i, name in enumerate(record.channels))
    return plant.labels._replace(channels=tuple(own))


def samples_of(record: RecordLike, channels: tuple[str, ...] | None) -> list[Samples]:
    """A record's samples, with their channels numbered as in the model's `channels`."""
    names = record.channels
    if channels is None or names == channels:
        return record.samples
    numbers = {
        i: _channel_number(str(name), channels) for i, name in enumerate(names) if name is not None
    }
    if len(set(numbers.values())) < len(numbers):
        raise ValueError(
            f"The record's channels {list(names)} name one of the model's twice; those are "
            f"{list(channels)}."
        )
    return [
        of_channels(one, [numbers[int(c)] for c in one.channels or numbers])
        for one in record.samples
    ]


def _channel_number(name: str, channels: tuple[str, ...]) -> int:
    if (number := find(name, channels)) is not None:
        return number
    raise ValueError(
        f"The record does not suit the model. {unknown_name(name, channels, 'channel')}"
    )
