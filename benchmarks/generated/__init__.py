"""Random problems whose answers are known without torchfp."""
