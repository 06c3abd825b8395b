"""Count the operations and launches of the reactor's smoother for a GPU, without having one.

It needs JAX's CUDA plugin, and XLA's description of the card, such as h100_sxm.txtpb from
xla/backends/gpu/target_config/specs in XLA's repository. Nothing is run.
"""

import argparse
import os
import re
from pathlib import Path

import jax
import numpy as np
from jax.experimental.topologies import get_topology_desc

import srtm

SMOOTHERS = {
    "default": srtm.ParallelIMS(),
    "TreeScan": srtm.ParallelIMS(scan=srtm.TreeScan()),
    "square-root": srtm.ParallelIMS(form="square-root"),
}
CASES = [(4096, 16, "default"), (4096, 1440, "default"), (2**20, 16, "default")]
CASES += [(4096, 16, "TreeScan"), (4096, 16, "square-root")]
LAUNCHED = r" (fusion|copy|custom-call)\("


def launches(program: str) -> int:
    """The kernels and copies of an optimised program, with each loop run in full."""
    bodies = dict(re.findall(r"^(ENTRY|%\S+) .*\n((?: .*\n)*)", program, re.MULTILINE))

    def count(name: str) -> int:
        loops = re.findall(r'body=(%[\w.-]+).*known_trip_count":\{"n":"(\d+)', bodies[name])
        if len(loops) != bodies[name].count(" while(") or " conditional(" in bodies[name]:
            raise ValueError("The program's launches depend on its data.")
        inner = sum(int(trips) * count(body) for body, trips in loops)
        return len(re.findall(LAUNCHED, bodies[name])) + inner

    return count("ENTRY")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("card", type=Path, help="XLA's description of the card")
    description = parser.parse_args().card.read_text("utf-8")
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_platforms", "cpu")  # Or the plugin would look for a real card.
    card = get_topology_desc("gpu", "cuda", target_config=description, topology="1x1x1").devices[0]

    for N, l, name in CASES:
        model, smoother = srtm.CSTR(l), SMOOTHERS[name]
        y = jax.ShapeDtypeStruct(
            (N, 2), np.float64, sharding=jax.sharding.SingleDeviceSharding(card)
        )
        call = jax.jit(lambda y, model=model, smoother=smoother: smoother.smooth(model, y, [1.0]))
        lowered, start = call.trace(y).lower(lowering_platforms=("cuda",)), sum(os.times()[:4])
        compiled, seconds = lowered.compile(), sum(os.times()[:4]) - start
        memory, operations = compiled.memory_analysis(), lowered.as_text().count("stablehlo.")
        print(
            f"N = {N:,}, l = {l}, {name}: {operations:,} operations, "
            f"{launches(compiled.as_text()):,} launches, {seconds:.1f} s of CPU to compile, "
            f"{(memory.output_size_in_bytes + memory.temp_size_in_bytes) / 2**20:,.0f} MiB",
            flush=True,
        )


if __name__ == "__main__":
    main()
