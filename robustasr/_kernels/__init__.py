"""Fast paths: C loops for a CPU and Triton kernels for a GPU, behind one `dispatch`.

Tensor code elsewhere defines each of them, and takes over wherever a kernel cannot be used.
"""
