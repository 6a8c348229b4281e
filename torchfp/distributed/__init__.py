"""Constraints that are split over the ranks of a torch.distributed job."""

from torchfp.distributed.launch import rank, share, world_size
from torchfp.distributed.sharded import Sharded
from torchfp.distributed.team import RankError

__all__ = ["RankError", "Sharded", "rank", "share", "world_size"]
