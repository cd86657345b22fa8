#!/usr/bin/env bash
# Installs what a fresh Debian or Ubuntu machine lacks, and says what that is.
# Usage: setup.sh [build] [server] [python] [extensions] [peers]
set -euo pipefail

PG_CONFIG=${PG_CONFIG:-pg_config}
RUST=$(sed -n 's/^rust-version = "\(.*\)"/\1/p' "$(dirname "$0")/../Cargo.toml")

has() { command -v "$1" >/dev/null; }
major() { "$PG_CONFIG" --version | sed 's/^PostgreSQL \([0-9]*\).*/\1/'; }
# Only a server from the distribution's packages can be completed from them.
is_packaged() { [[ $("$PG_CONFIG" --bindir) == /usr/lib/postgresql/* ]]; }

install_packages() {
    local missing=() package sudo=()
    has dpkg-query || return 0
    for package in "$@"; do
        dpkg-query -W -f '${db:Status-Status}' "$package" 2>/dev/null | grep -qx installed || missing+=("$package")
    done
    ((${#missing[@]})) || return 0
    echo "Installing system packages: ${missing[*]}"
    if ((EUID != 0)); then
        has sudo || { echo "That needs root. Ask for: apt-get install ${missing[*]}" >&2; exit 1; }
        sudo=(sudo)
    fi
    "${sudo[@]}" apt-get update -qq
    "${sudo[@]}" env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends --no-upgrade "${missing[@]}" >/dev/null
}

rust_is_recent() {
    has cargo && [[ $(printf '%s\n' "$RUST" "$(cargo --version | cut -d' ' -f2)" | sort -V | head -n 1) == "$RUST" ]]
}

install_rust() {
    rust_is_recent && return
    if has cargo; then
        echo "targeted_mc needs Rust $RUST or later, and found $(cargo --version). Run: rustup update stable" >&2
        exit 1
    fi
    echo "Installing Rust $RUST with rustup, into ~/.cargo and ~/.rustup"
    install_packages curl ca-certificates
    curl --proto '=https' --tlsv1.2 -sSf https://sh.rustup.rs | sh -s -- -y --no-modify-path --default-toolchain "$RUST"
}

for part in "$@"; do
    case $part in
    build)
        install_packages build-essential libclang-dev pkg-config
        [[ $PG_CONFIG != pg_config ]] || has pg_config || install_packages libpq-dev
        has "$PG_CONFIG" || { echo "PG_CONFIG names $PG_CONFIG, which does not exist." >&2; exit 1; }
        if is_packaged; then install_packages "postgresql-server-dev-$(major)"; fi
        install_rust
        ;;
    server)
        has python3 || install_packages python3
        if is_packaged; then install_packages "postgresql-$(major)"; fi
        ;;
    python) python3 -c 'import ensurepip' 2>/dev/null || install_packages python3-venv ;;
    extensions) if is_packaged; then install_packages "postgresql-$(major)-"{cron,pgaudit}; fi ;;
    peers) install_packages python3-dev libopenblas-dev ;;
    *) echo "setup.sh: unknown part $part" >&2; exit 2 ;;
    esac
done
