"""The arithmetic of gpuprof on plain arrays, and the launchers that run it on a CPU or a GPU.

This package is internal: it imports nothing from `gpuprof`, and promises no stable interface.
"""
