"""The paper's comparisons, rerun. docs/experiments.md has the command and the findings."""
