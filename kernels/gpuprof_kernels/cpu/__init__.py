"""Running the stages on a CPU, 16 pixels at a time."""

LANES = 16
DESCRIPTOR = 4  # int64 words that describe an array to compiled code: its address, then its shape
