"""The preparation of a kind whose pictures have another size or other proportions than the commonest."""

from dataclasses import replace

from rfpca_cli.settings import Shape
from rfpca_cli.sources.prepare.detection_copy import Copy, finer_copy
from rfpca_cli.sources.prepare.preparation import Preparation, working_size
from rfpca_cli.sources.resampling import resize


def for_pictures_of(common: Preparation, input_shape: Shape) -> Preparation:
    """As a model of those pictures alone would prepare them."""
    if not common.picture or input_shape == common.input_shape:
        return common
    if common.size != working_size(common.input_shape, None):  # --size was given
        return with_geometry(common, input_shape, common.size, None)
    size = working_size(input_shape, None)
    return with_geometry(common, input_shape, size, finer_copy(input_shape, size, recording=False))


def with_geometry(common: Preparation, input_shape: Shape, size: Shape, copy: Copy | None) -> Preparation:
    if (input_shape, size, copy) == (common.input_shape, common.size, common.copy):
        return common
    mask, unobserved = (resize(cells, size) > 1e-6 for cells in (common.mask, common.unobserved))
    pixel_mask = None if common.pixel_mask is None else resize(common.pixel_mask, input_shape) > 1e-6
    return replace(
        common, input_shape=input_shape, size=size, copy=copy, mask=mask, unobserved=unobserved, pixel_mask=pixel_mask
    )
