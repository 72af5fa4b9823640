"""The forward model's front end: what the kernels need to know of wavelengths, atmospheres and pixels."""
