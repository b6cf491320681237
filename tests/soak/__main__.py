"""`make soak`."""

from collections import Counter
from concurrent.futures import ProcessPoolExecutor

import click

from tests.soak.check import check, check_bounds, check_draws
from tests.soak.shards import check_shards

CHECKS = {"points": check, "bounds": check_bounds, "draws": check_draws, "shards": check_shards}


@click.command()
@click.option("--problems", type=click.IntRange(1), default=20_000, show_default=True)
@click.option("--first", type=click.IntRange(0), default=0, help="The first seed.")
@click.option("--workers", type=click.IntRange(1), help="[default: one for each core]")
@click.option("--draws", "kind", flag_value="draws", help="Solve a few draws of each problem.")
@click.option("--bounds", "kind", flag_value="bounds", help="Give them lower and upper bounds.")
@click.option("--shards", "kind", flag_value="shards", help="Solve bounded ones in shards.")
def main(problems, first, workers, kind):
    """Solve seeded problems, and exit with 1 if any answer is wrong or missing."""
    seeds, outcomes, worst = range(first, first + problems), Counter(), 0.0
    with ProcessPoolExecutor(workers) as pool:
        verdicts = pool.map(CHECKS[kind or "points"], seeds, chunksize=50)
        for seed, verdict in zip(seeds, verdicts, strict=True):
            outcomes[verdict.outcome] += 1
            worst = max(worst, verdict.error)
            if verdict.outcome in ("wrong", "failed"):
                print(f"seed {seed}: {verdict.outcome}, {verdict.error:.1e}. {verdict.detail}")
    print(", ".join(f"{count:,} {outcome}" for outcome, count in outcomes.most_common()))
    print(f"The worst error is {worst:.1e} of a series' own size.")
    raise SystemExit(1 if outcomes["wrong"] or outcomes["failed"] else 0)


if __name__ == "__main__":
    main()
