"""Fitted models in a form that runs without Python, torch or coxnn."""

from coxnn.export._onnx import to_onnx

__all__ = ["to_onnx"]
