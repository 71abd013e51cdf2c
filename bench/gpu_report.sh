#!/usr/bin/env bash
# Proves the package on a GPU machine, with no network:
#   bench/gpu_report.sh [STAGE ...] [--device cpu] [--out FOLDER]
# The stages are doctor, tests, sanitizer, kernels, samples and jobs; by default all of them. Each
# has eight minutes, the build included, and writes STAGE.log and STAGE.json. A failure stops no other.
# It needs torch, nvcc, scikit-build-core and pybind11; the tests also need the `test` extra.
set -uo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
known=(doctor tests sanitizer kernels samples jobs)
device=cuda out=$root/bench/results/gpu-report stages=() limit=470 python=${PYTHON:-python3}
while (($#)); do
  case $1 in
    --device) device=${2:?needs cpu or cuda} && shift ;;
    --out) out=${2:?needs a folder} && shift ;;
    *) [[ " ${known[*]} " == *" $1 "* ]] || { echo "the stages are: ${known[*]}" >&2 && exit 2; }
       stages+=("$1") ;;
  esac
  shift
done
((${#stages[@]})) || stages=("${known[@]}")
mkdir -p "$out" && out=$(cd "$out" && pwd) && cd "$root" || exit 2
site=$root/build/report-$device/site
export PYTHONPATH=$root:$site${PYTHONPATH:+:$PYTHONPATH} XLA_PYTHON_CLIENT_PREALLOCATE=false

build() {  # for the GPUs that are present; later calls compile only what has changed
  PYNCONTROL_CUDA=$([[ $device == cpu ]] && echo off || echo on) timeout "$limit" \
    "$python" -m pip install --quiet --no-index --no-build-isolation --no-deps --upgrade \
    --target "$site" -Cbuild-dir="$root/build/report-$device/cmake" .
}

within() { timeout --kill-after=5 "$((ends > SECONDS ? ends - SECONDS : 1))" "$@"; }
measure() { within "$python" bench/gpu_report.py "$1" --device "$device" --json "$out/$1-figures.json"; }

run() {
  case $1 in
    doctor) within "$python" -m pyncontrol doctor --benchmark ;;
    tests) within "$python" -m pytest -q --junitxml="$out/tests.xml" tests -k "gpu or (cuda and not cuda_sim)" ;;
    sanitizer)
      [[ $device == cpu ]] && { measure sanitizer; return; }
      local status=0
      for tool in memcheck racecheck initcheck synccheck; do
        PYTORCH_NO_CUDA_MEMORY_CACHING=1 within compute-sanitizer --tool "$tool" --error-exitcode 1 \
          --kernel-name kns=pnc "$python" bench/gpu_report.py sanitizer --device "$device" || status=$?
      done
      return "$status" ;;
    *) measure "$1" ;;
  esac
}

failed=0
for stage in "${stages[@]}"; do
  began=$SECONDS ends=$((SECONDS + limit))
  { build && run "$stage"; } >"$out/$stage.log" 2>&1
  status=$?
  printf '{"stage": "%s", "device": "%s", "status": %d, "seconds": %d}\n' \
    "$stage" "$device" "$status" "$((SECONDS - began))" | tee "$out/$stage.json"
  ((status)) && failed=1
done
exit "$failed"
