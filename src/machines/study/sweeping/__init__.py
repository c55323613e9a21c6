"""One task done for many values: the design, the jobs that workers do, and the labelled results."""
