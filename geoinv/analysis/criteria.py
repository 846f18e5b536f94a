"""Compute Comunian and Giudici's (2018) criteria for fields of log10 conductivity.

Cells above a threshold count as channel, and a cluster is a face-connected body of such cells.

- `proportion`: the share of the cells that are channel.
- `intrinsic_connectivity`: the chance that two channel cells lie in one cluster.
- `total_connectivity`: the chance that any two cells do.
- `clusters`: their number.
- `jaccard`: the overlap of the channels with the true ones, over their union.
- `right`, `wrong`: the shares of the channel cells that are, and are not, channel in the truth.
- `bias`, `absolute_error`, `squared_error`: means over the cells, of the truth less the field.
"""

import numpy as np

from geoinv.analysis.geology import label_bodies

# The labels of the last two axes of `criteria`, in order.
DOMAINS = ("full", "inner")
OF_THE_FIELD = ("proportion", "intrinsic_connectivity", "total_connectivity", "clusters")
AGAINST_THE_TRUTH = ("jaccard", "right", "wrong", "bias", "absolute_error", "squared_error")


def _sum_over_cells(values: np.ndarray) -> np.ndarray:
    return np.nansum(values, axis=(1, 2, 3), dtype=float)


def _domain_criteria(fields: np.ndarray, truth: np.ndarray | None, threshold: float) -> np.ndarray:
    """Return the criteria `(member, criterion)` over all the cells that are not NaN."""
    is_channel = fields > threshold
    active_cells = _sum_over_cells(~np.isnan(fields)).clip(1)
    channel_cells = _sum_over_cells(is_channel)
    cluster_sizes = [np.bincount(labels.ravel())[1:] for labels in label_bodies(is_channel)]
    connected_pairs = np.array([np.square(sizes, dtype=float).sum() for sizes in cluster_sizes])
    columns = [
        channel_cells / active_cells,
        connected_pairs / channel_cells.clip(1) ** 2,
        connected_pairs / active_cells**2,
        [len(sizes) for sizes in cluster_sizes],
    ]
    if truth is not None:
        is_true_channel = truth > threshold
        overlap = _sum_over_cells(is_channel & is_true_channel)
        union = _sum_over_cells(is_channel | is_true_channel)
        error = truth - fields
        columns += [
            overlap / union.clip(1),
            overlap / channel_cells.clip(1),
            (channel_cells - overlap) / channel_cells.clip(1),
            _sum_over_cells(error) / active_cells,
            _sum_over_cells(np.abs(error)) / active_cells,
            _sum_over_cells(error**2) / active_cells,
        ]
    return np.stack(columns, axis=1)


def criteria(
    fields: np.ndarray, truth: np.ndarray | None, threshold: float, frame: int
) -> np.ndarray:
    """Return the criteria `(member, domain, criterion)` of fields `(member, z, y, x)`.

    Channels are the cells above `threshold`. The inner domain leaves out a `frame` of cells on
    each side in plan. Without a `truth`, only the criteria `OF_THE_FIELD` are computed.
    """
    ny, nx = fields.shape[-2:]
    frame_y = frame if ny > 1 else 0
    full = np.s_[...]
    inner = np.s_[..., frame_y : ny - frame_y, frame : nx - frame]
    tables = [
        _domain_criteria(fields[domain], None if truth is None else truth[domain], threshold)
        for domain in (full, inner)
    ]
    return np.stack(tables, axis=1)
