#!/usr/bin/env bash
# Profile a retrieval on a GPU with NVIDIA Nsight.
#
#   profiles/nsight.sh timeline [INPUT [options of gpuprof retrieve]]        Nsight Systems: stages, copies and gaps
#   profiles/nsight.sh kernel NAME [INPUT [options of gpuprof retrieve]]     Nsight Compute: one launch of one stage
#
# Without INPUT it simulates an orbit. The report goes to the current folder.
set -euo pipefail

case "${1:-} ${2:+named}" in
    timeline*)
        profiler=(nsys profile --trace=cuda,nvtx,osrt --stats=true --force-overwrite=true --output=gpuprof-timeline)
        shift
        ;;
    "kernel named")
        # The slash selects an NVTX push/pop range; the launcher names one after each stage.
        profiler=(ncu --set full --nvtx --nvtx-include "$2/" --launch-count 1 --force-overwrite --export "gpuprof-$2")
        shift 2
        ;;
    *)
        sed -n '2,7s/^# \{0,1\}//p' "$0" >&2
        exit 2
        ;;
esac
command -v "${profiler[0]}" > /dev/null || { echo "${profiler[0]} is not on PATH; install NVIDIA Nsight" >&2; exit 1; }

python -m gpuprof doctor --backend cuda  # which also compiles the kernels, outside the profile

scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
if [ $# -eq 0 ]; then
    set -- "$scratch/orbit.nc"
    python - "$1" << 'PYTHON'
import sys

import gpuprof
from gpuprof import synthetic

synthetic.add_noise(gpuprof.simulate(synthetic.swath(1644), backend="cpu")).to_netcdf(sys.argv[1])
PYTHON
fi
"${profiler[@]}" python -m gpuprof retrieve "$@" --backend cuda --quiet -o "$scratch/ozone.nc"
