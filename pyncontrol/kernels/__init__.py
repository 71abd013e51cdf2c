"""The four kernels, batched over θ.

theta and v are [B,m], and x is [N,d] or [B,N,d]. A theta of shape [m] drops B from the results.
Inputs are tensors or NumPy arrays of one dtype, on one device; results are tensors like them.
`backend` is "auto", "cpu", "cuda" or "torch", which is plain autograd.
"""

from ._public import gram, jacobian, jet, residual

__all__ = ["gram", "jacobian", "jet", "residual"]
