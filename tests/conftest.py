import signal

import matplotlib

matplotlib.use("agg")
# A shell's background job ignores interrupts, and some tests need one to end their run.
signal.signal(signal.SIGINT, signal.default_int_handler)
