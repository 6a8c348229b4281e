"""What each player would pay after deviating alone, for all players at once, from one function of all of them."""

from torchfp.problems.deviations.costs import JointCosts, NamedCosts

__all__ = ["JointCosts", "NamedCosts"]
