"""Limits on what a small file may claim. Plain files have no limit of length: they cost what they show."""

NUMBER_BYTES = 8
MAX_UNPACKED_BYTES = 4 * 2**30
_ALWAYS_ALLOWED_BYTES = 128 * 2**20
_MAX_EXPANSION = 200
# Each row or column of a problem gets bounds, an index pointer and their copies.
_NUMBERS_PER_INDEX = 8


def check_expansion(needed: int, held: int, claim: str) -> None:
    """Refuse a `claim` that takes memory for `needed` numbers, if that is out of proportion to the `held` ones."""
    if NUMBER_BYTES * needed > allowed_bytes(NUMBER_BYTES * held):
        raise ValueError(f"{claim}, which takes too much memory for data that hold only {held:,} numbers")


def check_shape(shape: tuple[int, ...], held: int, what: str) -> None:
    """Refuse a shape that is far larger than the `held` entries can fill."""
    sizes = " x ".join(f"{size:,}" for size in shape)
    check_expansion(_NUMBERS_PER_INDEX * max(shape, default=0), held, f"{what} declares the size {sizes}")


def check_unpacked(size: int) -> None:
    """Refuse an archive whose arrays take `size` bytes, if that is too many."""
    if size > MAX_UNPACKED_BYTES:
        raise ValueError(
            f"it unpacks to {size:,} bytes; the limit is {MAX_UNPACKED_BYTES:,}. "
            "Save the matrices as .npy files, which are mapped and have no such limit"
        )


def allowed_bytes(held: int) -> int:
    """The most memory that `held` bytes of a file may turn into."""
    return max(_ALWAYS_ALLOWED_BYTES, _MAX_EXPANSION * held)


def stream_limit(packed_size: int) -> int:
    """The most bytes that a compressed stream may unpack to. It declares no length, so only its ratio can tell."""
    return min(MAX_UNPACKED_BYTES, max(2 * _ALWAYS_ALLOWED_BYTES, allowed_bytes(packed_size)))
