"""Readers of graph and matrix files. They parse; connectivity and mixing are checked above."""

from jaxcat.networks.files.contents import GraphFile, MatrixFile

__all__ = ["GraphFile", "MatrixFile"]
