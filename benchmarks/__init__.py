"""The asv suite, the workloads that it runs, and the baseline that it compares with."""
