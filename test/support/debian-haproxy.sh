#!/bin/bash
# Unpacks the HAProxy package of a Debian release, with its libraries, into a cache and prints the
# binary's path. It needs no root and leaves the system as it is.
#
#   debian-haproxy.sh trixie
set -euo pipefail
shopt -s nullglob

fail() {
  echo "$1" >&2
  exit 1
}

suite=${1:?usage: debian-haproxy.sh SUITE}
dir=${XDG_CACHE_HOME:-$HOME/.cache}/debian-haproxy/$suite
keyring=/usr/share/keyrings/debian-archive-keyring.gpg

download() {
  local mirror=${DEBIAN_MIRROR:-}
  [ -n "$mirror" ] ||
    mirror=$(apt-get indextargets --no-release-info --format '$(REPO_URI)' | grep '/debian/$' | sed -n 1p) ||
    fail "apt knows no Debian mirror: set DEBIAN_MIRROR to one"
  [ -r "$keyring" ] || fail "install debian-archive-keyring"

  mkdir -p "$dir"/apt/{lists/partial,cache/archives/partial}
  : >"$dir/apt/status"
  echo "deb [signed-by=$keyring] $mirror $suite main" >"$dir/apt/sources.list"
  local apt=(apt-get -qq -y --no-install-recommends -o APT::Sandbox::User="$(id -un)"
    -o Dir::Etc::SourceList="$dir/apt/sources.list" -o Dir::Etc::SourceParts=/dev/null
    -o Dir::State::Lists="$dir/apt/lists" -o Dir::State::Status="$dir/apt/status"
    -o Dir::Cache="$dir/apt/cache" -o Acquire::Languages=none -o Acquire::Retries=3)
  "${apt[@]}" update
  "${apt[@]}" install --download-only haproxy patchelf
}

unpack() {
  local deb root=$dir/root
  for deb in "$dir"/apt/cache/archives/{haproxy_,patchelf_,lib,zlib}*.deb; do
    dpkg-deb -x "$deb" "$root"
  done
  rm -r "$dir/apt"

  # A reload makes HAProxy execute itself again, so the binary itself must name its loader.
  local loaders=("$root"{/usr,}/lib/*-linux-*/ld-linux*) folders=("$root"{/usr,}/lib/*-linux-*) libs
  libs=$(IFS=: && echo "${folders[*]}")
  "${loaders[0]}" --library-path "$libs" "$root/usr/bin/patchelf" \
    --set-interpreter "${loaders[0]}" --force-rpath --set-rpath "$libs" "$root/usr/sbin/haproxy"
  # Last, so that an interrupted run does not count as done.
  ln -sf "$root/usr/sbin/haproxy" "$dir/haproxy"
}

if [ ! -x "$dir/haproxy" ]; then
  command -v apt-get >/dev/null || fail "this system has no apt-get"
  mkdir -p "$dir"
  # Test files run in parallel: one unpacks and the others wait.
  exec 9>"$dir.lock"
  flock 9
  if [ ! -x "$dir/haproxy" ]; then
    download >&2
    unpack >&2
  fi
fi
echo "$dir/haproxy"
