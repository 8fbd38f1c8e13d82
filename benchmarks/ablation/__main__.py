"""Measure what each part of LowRankCoxTime gains."""

from benchmarks.ablation.study import run
from benchmarks.runs import command_line

if __name__ == "__main__":
    run(command_line(__doc__, peers=False).parse_args().jobs)
