#!/usr/bin/env bash
# Runs one job on two nodes, which are network namespaces joined by a virtual cable, and checks its answer against
# one process. Needs Linux, root and iproute2. Usage: scripts/two_nodes.sh [KEY=VALUE ...]
set -euo pipefail

root=$(cd "$(dirname "$0")/.." && pwd)
python=${PYTHON:-$root/.venv/bin/python}
job=(problem=projection tol=1e-8 plots=false "$@")
nodes=("torchfp-$$-0" "torchfp-$$-1")
addresses=(10.213.0.1 10.213.0.2) # they exist only inside the two namespaces
work=$(mktemp -d)
launchers=()

clean_up() {
    for launcher in "${launchers[@]}"; do kill "$launcher" 2>/dev/null || true; done
    wait
    for node in "${nodes[@]}"; do ip netns delete "$node" 2>/dev/null || true; done
    rm -rf "$work"
}
trap clean_up EXIT

for node in "${nodes[@]}"; do ip netns add "$node"; done
ip link add cable netns "${nodes[0]}" type veth peer name cable netns "${nodes[1]}"

export TORCHFP_OFFLINE=1 OMP_NUM_THREADS=1 TORCHFP_RANK_TIMEOUT=120
for i in 0 1; do
    ip -n "${nodes[i]}" address add "${addresses[i]}/30" dev cable
    ip -n "${nodes[i]}" link set lo up
    ip -n "${nodes[i]}" link set cable up
done
for i in 0 1; do
    mkdir "$work/node$i" # the nodes share no folder
    env -C "$work/node$i" GLOO_SOCKET_IFNAME=cable ip netns exec "${nodes[i]}" timeout 600 \
        "$python" -m torch.distributed.run --nnodes 2 --node-rank "$i" --nproc-per-node 1 \
        --master-addr "${addresses[0]}" --master-port 29500 "$root/scripts/run.py" "${job[@]}" &
    launchers+=($!)
done
for launcher in "${launchers[@]}"; do wait "$launcher"; done
launchers=()

sent=$(ip netns exec "${nodes[1]}" cat /sys/class/net/cable/statistics/tx_bytes)
"$python" "$root/scripts/run.py" "${job[@]}" "hydra.run.dir=$work/alone" >/dev/null
"$python" - "$work" "$sent" <<'PYTHON'
import json, sys
from pathlib import Path
import numpy as np

work = Path(sys.argv[1])
(result,) = work.glob("node*/runs/*/result.json")
status = json.loads(result.read_text())["status"]
difference = np.abs(np.load(result.with_name("solution.npy")) - np.load(work / "alone/solution.npy")).max()
print(f"\ntwo nodes: {status}, {difference:.1e} from one process; the second node sent {int(sys.argv[2]):,} bytes")
sys.exit(status != "solved" or not difference <= 1e-6)
PYTHON
