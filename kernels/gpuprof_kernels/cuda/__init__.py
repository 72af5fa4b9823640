"""Running the stages on a CUDA GPU, one thread for each item and pixel. Importing this makes no CUDA call."""
