"""ATen's operations by how their result depends on their operands. Those that `spellings` rewrites are left out."""

from __future__ import annotations

from enum import IntEnum


class Degree(IntEnum):
    """How a value depends on the inputs. ROUGH is whatever may have a kink or a jump, or is not known."""

    CONSTANT = 0
    AFFINE = 1
    QUADRATIC = 2
    SMOOTH = 3
    ROUGH = 4


def names(text: str) -> frozenset[str]:
    return frozenset(text.split())


# The flat result is the flat operand, with a complex number taken as two real ones.
RESHAPING = names("reshape squeeze unsqueeze clone alias _to_copy view_as_real view_as_complex")
# Each entry of the result is one entry of an operand, or 0.
GATHERING = RESHAPING | names(
    "select slice t transpose permute expand diagonal unfold cat stack index index_select gather take embedding flip "
    "roll rot90 repeat tril triu diag_embed block_diag where im2col pixel_shuffle pixel_unshuffle constant_pad_nd "
    "reflection_pad1d reflection_pad2d reflection_pad3d replication_pad1d replication_pad2d replication_pad3d "
    "upsample_nearest1d upsample_nearest2d upsample_nearest3d masked_select masked_scatter index_put index_copy "
    "scatter slice_scatter select_scatter diagonal_scatter select_backward slice_backward diagonal_backward pieces"
)
# Each entry of an operand is added to one entry of the result.
SCATTERING = names("sum trace index_add scatter_add index_accumulate col2im unfold_backward")
# Linear, with no negative coefficient.
MONOTONE = (GATHERING | SCATTERING) | names(
    "add cumsum avg_pool2d avg_pool3d _adaptive_avg_pool2d _adaptive_avg_pool3d upsample_linear1d upsample_bilinear2d "
    "upsample_trilinear3d"
)
# Linear in all floating-point operands together, where the others are constant.
LINEAR = MONOTONE | names("sub neg complex _conj conj_physical _fft_r2c _fft_c2r _fft_c2c upsample_bicubic2d")
# Linear in either of the first two operands.
PRODUCTS = names("mul mv mm bmm convolution")
# Linear in the first operand, where the others are constant.
LINEAR_IN_FIRST = names("div grid_sampler_2d grid_sampler_3d")

SMOOTH_ENTRYWISE = names(
    "pow div reciprocal sqrt exp expm1 exp2 log log1p log2 log10 softplus sigmoid tanh sinh cosh sin cos atan asinh "
    "erf lgamma xlogy sigmoid_backward tanh_backward softplus_backward log_sigmoid_backward"
)
LOG_SUMS = names("logsumexp logcumsumexp")
SMOOTH = (
    SMOOTH_ENTRYWISE
    | LOG_SUMS
    | names("_softmax prod logdet linalg_inv_ex _linalg_solve_ex linalg_cholesky_ex _softmax_backward_data")
)

# An entry of the result depends on the first operand's along the dimensions that the argument at this position names.
ALONG_DIM = {
    **dict.fromkeys(
        names("sum mean amax amin max min prod cumsum cumprod logcumsumexp logsumexp _softmax sort all any"), 1
    ),
    **dict.fromkeys(names("norm linalg_vector_norm topk"), 2),
}

COMPARISONS = names("gt ge lt le eq ne")
# Piecewise constant, so that whatever is made of them may jump.
STEPS = COMPARISONS | names("sign sgn floor ceil round trunc heaviside")

# These take only the shape, dtype and device of their first operand.
FILLING = names(
    "zeros_like ones_like full_like empty_like new_zeros new_ones new_full new_empty new_empty_strided zero "
    "is_same_size"
)
