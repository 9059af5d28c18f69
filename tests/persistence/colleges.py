"""Small synthetic colleges."""

from functools import cache

import numpy as np

import bayesedu as be

TRUTH = be.Persistence.published()
TYPES = {"ability_type": [0.7], "utility_type": [0.2], "type_share": [0.4, 0.6]}


@cache
def example(n=400):
    return be.Persistence.example(n, seed=1)


def changed(model, data=None, **options):
    return be.Persistence(model.data if data is None else data, **model.options.to_dict() | options)


def with_field(params, block, **fields):
    """The values with some fields of one block replaced."""
    dim = next(p.dims[0] for p in example()._parameters if p.name == block)
    values = dict(zip(example()._coords[dim], params[block], strict=True)) | fields
    return params | {block: np.array(list(values.values()))}
