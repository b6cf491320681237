"""Prints a scheduler's description of itself as JSON, once the named workers have joined.

Usage: probe.py ADDRESS ROLE SECONDS [NAME...]. Each worker gets the entry `reachable`: whether it
answered the scheduler within SECONDS. Dask's variables give the certificate of ROLE.
"""

import asyncio
import json
import sys
from typing import Any

from distributed import Security, rpc


async def describe(address: str, role: str, seconds: str, *names: str) -> dict[str, Any]:
    async with rpc(address, connection_args=Security().get_connection_args(role)) as scheduler:
        while True:
            identity = await scheduler.identity(n_workers=-1)
            if set(names) <= {worker["name"] for worker in identity["workers"].values()}:
                break
            await asyncio.sleep(0.1)

        async def call_back(where: str, worker: dict[str, Any]) -> None:
            call = scheduler.broadcast(msg={"op": "identity"}, workers=[where], on_error="ignore")
            try:
                worker["reachable"] = bool(await asyncio.wait_for(call, float(seconds)))
            except TimeoutError:
                worker["reachable"] = False

        await asyncio.gather(*(call_back(*each) for each in identity["workers"].items()))
        return identity


if __name__ == "__main__":
    # A busy worker's metrics have tuples as keys, which JSON cannot hold.
    print(json.dumps(asyncio.run(describe(*sys.argv[1:])), default=str, skipkeys=True))
