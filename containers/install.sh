#!/usr/bin/env bash
# The install steps of both images. Run it as root on Debian, in a copy of the checkout.
set -euo pipefail
cd "$(dirname "$0")/.."
source scripts/lib/common.sh

# SciPy and the extras come from pip: Debian's would bring a compiler and Boost with them.
install_debian_packages "${debian_petsc[@]}"
PYTHON=/usr/bin/python3 EXTRAS="hdf5 plot" PIP_NO_CACHE_DIR=1 scripts/setup
# The image's user cannot write bytecode, and would compile the package at every start.
.venv/bin/python -m compileall -q pdlyap
chmod -R a+rX .
# A container may not read another process's memory, as Open MPI's shared-memory transport would.
echo "btl_vader_single_copy_mechanism = none" >>/etc/openmpi/openmpi-mca-params.conf

apt-get clean
rm -rf /var/lib/apt/lists/* /usr/share/doc/*
