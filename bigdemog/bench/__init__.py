"""The workloads and baselines by which speed is measured, for `bigdemog bench` and the asv suite."""
