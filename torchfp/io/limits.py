"""Limits on what a small file may claim. Plain files have no limit of length: they cost what they show."""

MAX_DIMENSION = 100_000_000
MAX_UNPACKED_BYTES = 4 * 2**30
# A stream does not declare its length, so only the ratio lets an archive bomb be refused early.
MAX_STREAM_RATIO = 200
ALWAYS_UNPACKED_BYTES = 256 * 2**20


def check_shape(shape: tuple[int, ...], what: str) -> None:
    if any(not 0 <= size <= MAX_DIMENSION for size in shape):
        sizes = " x ".join(f"{size:,}" for size in shape)
        raise ValueError(f"{what} declares the size {sizes}; the limit is {MAX_DIMENSION:,} a dimension")


def check_unpacked(size: int) -> None:
    if size > MAX_UNPACKED_BYTES:
        raise ValueError(
            f"it unpacks to {size:,} bytes; the limit is {MAX_UNPACKED_BYTES:,}. "
            "Save the matrices as .npy files, which are mapped and have no such limit"
        )


def stream_limit(packed_size: int) -> int:
    """The most bytes that a compressed stream of this size may unpack to."""
    return min(MAX_UNPACKED_BYTES, max(ALWAYS_UNPACKED_BYTES, MAX_STREAM_RATIO * packed_size))
