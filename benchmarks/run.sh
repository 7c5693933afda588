#!/usr/bin/env bash
# Installs the peers and runs the benchmarks: all of them, or the sections named.
# It needs Linux on x86-64. On a GPU machine, set JAX="jax[cuda13]" or whatever suits the driver.
set -euo pipefail
cd "$(dirname "$0")/.."

if [ ! -e /usr/include/suitesparse/cholmod.h ]; then
  sudo=$([ "$(id -u)" = 0 ] || echo sudo)
  $sudo apt-get update && $sudo apt-get install -y libsuitesparse-dev libopenblas-dev
fi
python3 -m venv .venv-bench
.venv-bench/bin/pip install -q -e ".[plot]" "${JAX:-jax}" \
  "scikit-sparse<0.5" pypardiso osqp piqp clarabel moreau diffilqrax casadi threadpoolctl

# An OpenBLAS that takes a new processor for a Prescott would cripple CHOLMOD.
if .venv-bench/bin/python -m threadpoolctl -i sksparse.cholmod | grep -q Prescott; then
  OPENBLAS_CORETYPE=$(grep -q avx512f /proc/cpuinfo && echo SkylakeX || echo Haswell)
  export OPENBLAS_CORETYPE
fi
.venv-bench/bin/python -m benchmarks "$@"

if [ $# = 0 ] && newer=$(.ci/find-python newest); then
  "$newer" -m venv .venv-bench-newest
  .venv-bench-newest/bin/pip install -q -e ".[plot]" "${JAX:-jax}"
  .venv-bench-newest/bin/python -m benchmarks version
fi
