#!/usr/bin/env bash
# Packs the extension, as built for PG_CONFIG's server, into a tarball and a Debian package under target/dist.
set -euo pipefail
cd "$(dirname "$0")/.."

version=$1
major=$("$PG_CONFIG" --version | sed 's/^PostgreSQL \([0-9]*\).*/\1/')
package=postgresql-$major-targeted-mc
stage=$(mktemp -d)
trap 'rm -rf "$stage"' EXIT

umask 022
chmod 755 "$stage"
make -s install DESTDIR="$stage"
library=$(find "$stage" -name targeted_mc.so)
# The SIMD kernels are chosen at run time, so a build for this machine's processor gains little and crashes elsewhere.
if grep -q targeted_mc_is_not_portable "$library"; then
    echo "The library was built for this processor. Remove target-cpu and target-feature from Cargo's flags, and run make clean." >&2
    exit 1
fi
strip --strip-unneeded "$library"
install -D -m 644 LICENSE "$stage/usr/share/doc/$package/copyright"
mkdir -p target/dist

# Files only: unpacking over / must not reset the modes of folders that exist.
tarball=target/dist/targeted_mc-$version-pg$major-$(uname -m).tar.gz
find "$stage" -type f -printf '%P\0' | sort -z | tar --owner=0 --group=0 -C "$stage" --null -T - -czf "$tarball"
echo "Wrote $tarball"

glibc=$(objdump -T "$library" | grep -o 'GLIBC_[0-9.]*' | sort -V | tail -n 1)
mkdir "$stage/DEBIAN"
cat >"$stage/DEBIAN/control" <<CONTROL
Package: $package
Version: $version
Architecture: $(dpkg --print-architecture)
Maintainer: The targeted_mc maintainers
Section: database
Priority: optional
Installed-Size: $(du -sk "$stage" | cut -f1)
Depends: postgresql-$major, libc6 (>= ${glibc#GLIBC_}), libgcc-s1
Description: matrix completion and low-rank block discovery for PostgreSQL
 Fills in the missing cells of a table of (row, col, value), finds its
 low-rank blocks, and stores models that predict and recommend in SQL.
CONTROL
dpkg-deb --root-owner-group --build "$stage" target/dist >/dev/null
echo "Wrote $(ls target/dist/"${package}_$version"_*.deb)"
