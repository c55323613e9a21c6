"""One task done for many values: what a worker does, how work is shared out, and how results are labelled."""
