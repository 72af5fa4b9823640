"""The stages of the forward model and the retrieval, written once for the CPU and the GPU."""
