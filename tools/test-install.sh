#!/usr/bin/env bash
# Installs the extension system-wide in each of the three ways, runs the main job from outside the checkout on a
# throwaway cluster, and removes it again. It needs root, and a machine on which the extension is not installed.
set -euo pipefail
checkout=$(cd "$(dirname "$0")/.." && pwd)
major=$("$PG_CONFIG" --version | sed 's/^PostgreSQL \([0-9]*\).*/\1/')
version=$(sed -n "s/^default_version = '\(.*\)'/\1/p" "$checkout/targeted_mc.control")
installed() { compgen -G "$("$PG_CONFIG" --sharedir)/extension/targeted_mc*" || compgen -G "$("$PG_CONFIG" --pkglibdir)/targeted_mc*"; }
fail() { echo "$1" >&2; exit 1; }

((EUID == 0)) || fail "This needs root."
! installed || fail "targeted_mc is installed already, and this test would remove it."
work=$(mktemp -d /tmp/targeted_mc-install.XXXXXX)
trap 'make -s -C "$checkout" uninstall; rm -rf "$work"' EXIT
chmod 755 "$work"
cd "$work"

main_job() {
    local query="SELECT 'cell ' || round(value) FROM targeted_complete(
        'SELECT r, c, r * c FROM generate_series(1, 9) r, generate_series(1, 9) c WHERE (r, c) <> (6, 7)')"
    runuser -u postgres -- pg_virtualenv -t -v "$major" psql -At -c 'CREATE EXTENSION targeted_mc' -c "$query" >output
    grep -qx 'cell 42' output || fail "The main job failed after installing from $1: $(cat output)"
    echo "The main job runs after installing from $1."
}

dpkg --install "$checkout/target/dist/postgresql-$major-targeted-mc_$version"_*.deb
main_job "the Debian package"
dpkg --purge "postgresql-$major-targeted-mc"
! installed || fail "Purging the package left files behind."

tar -C / -xzf "$checkout/target/dist/targeted_mc-$version-pg$major-$(uname -m).tar.gz"
main_job "the tarball"
make -s -C "$checkout" uninstall
rm -r "/usr/share/doc/postgresql-$major-targeted-mc"

git clone --quiet "file://$checkout" clone
make -s -C clone install
main_job "a clone"
make -s -C clone uninstall
! installed || fail "make uninstall left files behind."
