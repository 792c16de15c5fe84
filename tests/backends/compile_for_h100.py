"""Have XLA compile gradients for an H100 on a machine with no GPU, and print what each program holds, as JSON.

The argument is a folder with XLA's CUDA plugin and NVIDIA's compiler. It must be on PYTHONPATH too.
"""

import json
import os
import re
import sys
from pathlib import Path

TOOLKIT = Path(sys.argv[1], "nvidia", "cu13")
os.environ["PATH"] += f"{os.pathsep}{TOOLKIT / 'bin'}"
os.environ |= {"JAX_SKIP_CUDA_CONSTRAINTS_CHECK": "1", "JAX_PLATFORMS": "cpu"}
os.environ["XLA_FLAGS"] = f"--xla_gpu_cuda_data_dir={TOOLKIT} --xla_gpu_autotune_level=0"

H100 = """
gpu_device_info {
  threads_per_block_limit: 1024 threads_per_warp: 32 threads_per_core_limit: 2048 core_count: 132 fpus_per_core: 128
  shared_memory_per_block: 49152 shared_memory_per_block_optin: 232448 shared_memory_per_core: 233472
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
  memory_bandwidth: 3352320000000 l2_cache_size: 52428800 clock_rate_ghz: 1.98 device_memory_size: 84929347584
  registers_per_core_limit: 65536 registers_per_block_limit: 65536 cuda_compute_capability { major: 9 }
}
platform_name: "CUDA" dnn_version_info { major: 9 minor: 12 } runtime_version { major: 13 minor: 0 patch: 0 }
device_description_str: "NVIDIA H100 80GB HBM3"
"""


def main():
    import jax
    from jax.experimental import topologies
    from own_terms import Event, TwoHumps, events

    import jaxmsm

    jax.devices()  # This loads the plugin.
    topology = topologies.get_topology_desc(platform="cuda", target_config=H100, topology="1x1x1")
    sharding = jax.sharding.NamedSharding(topologies.make_mesh(topology, (1,), ("x",)), jax.sharding.PartitionSpec())

    def describe(method, k=8, shape=(512, 5030), **options):
        inputs = events(shape[1]) if "factors" in options else None
        gradients = jax.vmap(jax.grad(lambda net, x: jaxmsm.loglik(net.model, x, method, inputs)), (None, 0))
        arguments = jaxmsm.Trainable(k, **options), jax.ShapeDtypeStruct(shape, "float32")
        shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=sharding), arguments)
        program = jax.jit(gradients).trace(*shapes).lower().compile()
        text, memory = program.as_text(), program.memory_analysis()
        # A loop whose length is not known counts as zero.
        trips = [re.search(r'known_trip_count":\{"n":"(\d+)', line) for line in re.findall(r" while\(.*", text)]
        return {
            "launches": text.count('custom_call_target="jaxmsm_cuda_launch"'),
            "trips": [int(found[1]) if found else 0 for found in trips],
            "scratch": memory.temp_size_in_bytes,
            "inputs": memory.argument_size_in_bytes,
        }

    found = {method: describe(method) for method in ("exact", "sector", "nested")}
    found |= {f"{method}, preset": describe(method, preset="forecast") for method in ("exact", "sector")}
    found["exact, a user's factor"] = describe("exact", factors=[Event(0.5)], dist=TwoHumps)
    found["many series"] = describe("exact", 10, (8192, 2520), dist="skewt")
    found["censored zeros"] = describe("exact", 8, (8192, 2520), preset="forecast", tick=0.01)
    found["long series"] = describe("sector", 8, (40, 1_000_000), dist="skewt")
    print(json.dumps(found))


if __name__ == "__main__":
    main()
