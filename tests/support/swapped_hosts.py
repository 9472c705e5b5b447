"""One of two processes on loopback, as hosts of a TPU pod whose slice has them in the opposite order."""

import json
import sys

import stand_in
from jax._src import distributed
from jax._src.lib import _jax, xla_client

import diffins

SETTINGS = {"synthetic": {"zones": 16, "periods": 30}, "evaluate": {"folds": 2}, "optimizer": {"steps": 10}}


def main(number, port, slice_port):
    place, address = 1 - number, f"127.0.0.1:{slice_port}"
    pod = distributed.State()
    pod.initialize(address, 2, place, coordinator_bind_address=address, cluster_detection_method="deactivate")

    def make_client():
        collectives = _jax.make_gloo_tcp_collectives(pod.client, hostname="127.0.0.1")
        return xla_client.make_cpu_client(
            distributed_client=pod.client, node_id=place, num_nodes=2, collectives=collectives
        )

    stand_in.install("tpu", make_client)
    compute = {"coordinator": f"127.0.0.1:{port}", "processes": 2, "process": number}
    run = diffins.train(**SETTINGS, compute=compute, out=f"run{number}")
    print(json.dumps(run.contracts.premium.tolist()))
    pod.shutdown()


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
