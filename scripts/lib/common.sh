# What the scripts share. Source it; it runs nothing.
# shellcheck shell=bash

say() { printf '%s: %s\n' "${0##*/}" "$*" >&2; }

fail() {
    say "$@"
    exit 1
}

have() { command -v "$1" >/dev/null; }

# PETSc, SLEPc, MPI and BLAS on Debian, and what pip needs.
# shellcheck disable=SC2034
debian_petsc=(
    python3-{petsc4py,slepc4py,mpi4py,venv} openmpi-bin libopenblas0-pthread ca-certificates
)

# Say which of these Debian packages are missing, and install them.
install_debian_packages() {
    have apt-get || fail "install this system's equivalents of: $* (see docs/install.md)"
    local package missing=() as_root=()
    for package in "$@"; do
        [[ $(dpkg-query -Wf '${db:Status-Status}' "$package" 2>/dev/null) == installed ]] ||
            missing+=("$package")
    done
    ((${#missing[@]})) || return 0
    say "about to install with apt-get, as root: ${missing[*]}"
    if ((EUID != 0)); then
        as_root=(sudo)
        { have sudo && sudo true; } ||
            fail "that needs root. Ask for those packages, or see 'Without root' in docs/install.md"
    fi
    "${as_root[@]}" apt-get update -qq >&2 || say "going on with the package lists as they are"
    "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive \
        apt-get install -qq --no-install-recommends -o DPkg::Lock::Timeout=300 "${missing[@]}" >&2
}
